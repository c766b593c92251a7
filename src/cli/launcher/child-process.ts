import { fork, type ChildProcess } from 'node:child_process';
import { DarxError } from '../../base/errors.js';
import { entryModule } from '../../base/package-files.js';
import type { Notice, Order, Spec } from './protocol.js';
import type { Reaper } from './reaper.js';

const SCRIPT = entryModule('cli/launcher/child');

/** How long a process gets to stop by itself. One that is stuck in a handler never would. */
const GRACE_MS = { handover: 30_000, plain: 2000 };

/** How a process ended. */
export interface Ending {
  /** Such as "SIGKILL" or "exit code 1". */
  how: string;
  /** What the process gave as its reason. */
  failure?: DarxError;
}

/** The launcher's end of one run of one process. */
export class Child {
  readonly ended: Promise<Ending>;
  /** False if it ended before its code was loaded. */
  readonly loaded: Promise<boolean>;
  /** Where a debugger can attach, once it has started. */
  inspector: string | undefined;
  private readonly process: ChildProcess;

  /** `stdout` is the descriptor that gets what agents print. */
  constructor(args: string[], reaper: Reaper, stdout: number) {
    this.process = fork(SCRIPT, args, {
      stdio: ['ignore', stdout, 'inherit', 'ipc'],
      // Children that inherited an --inspect flag would all try to take the launcher's debugging port.
      execArgv: process.execArgv.filter((flag) => !flag.startsWith('--inspect')),
    });
    reaper.adopt(this.process);
    this.ended = new Promise((resolve) => {
      let failure: DarxError | undefined;
      this.process.on('message', (notice: Notice) => {
        if (notice?.kind === 'failed') failure = new DarxError(notice.code, notice.message);
      });
      this.process.on('error', (error) => resolve({ how: error.message }));
      this.process.on('close', (code, signal) =>
        resolve({ how: signal ?? `exit code ${code}`, failure }),
      );
    });
    this.loaded = this.next('loaded').then(Boolean);
  }

  get pid(): number | undefined {
    return this.process.pid;
  }

  /** Lets it load its agents. */
  load(): void {
    this.order({ kind: 'load' });
  }

  /** Resolves with the address that it listens on, or with undefined if it ends first. */
  async start(spec: Spec): Promise<string | undefined> {
    this.order({ kind: 'start', spec });
    const ready = await this.next('ready');
    this.inspector = ready?.inspector;
    return ready?.address;
  }

  /** Resolves once the process is gone. */
  async stop(handover: boolean): Promise<void> {
    this.order({ kind: 'stop', handover });
    if (process.platform !== 'win32') this.signal('SIGCONT');
    const graceMs = handover ? GRACE_MS.handover : GRACE_MS.plain;
    const deadline = setTimeout(() => this.signal('SIGKILL'), graceMs);
    await this.ended;
    clearTimeout(deadline);
  }

  signal(name: NodeJS.Signals): void {
    this.process.kill(name);
  }

  private order(order: Order): void {
    // A send fails only when the process is going, which `ended` reports.
    this.process.send?.(order, () => {});
  }

  private next<Kind extends Notice['kind']>(kind: Kind) {
    return new Promise<Extract<Notice, { kind: Kind }> | undefined>((resolve) => {
      this.process.on('message', (notice: Extract<Notice, { kind: Kind }>) => {
        if (notice?.kind === kind) resolve(notice);
      });
      void this.ended.then(() => resolve(undefined));
    });
  }
}
