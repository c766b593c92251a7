import { DarxError } from '../../base/errors.js';
import type { Child } from './child-process.js';
import type { Spec } from './protocol.js';

const BACKOFF_MS = { first: 250, longest: 10_000 };
/** A process that lived this long starts the backoff anew. */
const HEALTHY_MS = 10_000;

export type SupervisorEvent =
  | { event: 'up'; id: string; address: string; pid?: number; inspector?: string }
  | { event: 'down'; id: string; pid?: number; cause: string; restartInMs?: number };

export interface Job {
  id: string;
  /** With port 0, the first run chooses the port for all later ones. */
  listen: string;
  spawn(): Child;
  spec(listen: string): Promise<Spec>;
  report(event: SupervisorEvent): void;
}

/** Keeps one server, or the name server, running. */
export class Supervisor {
  readonly id: string;
  address: string;
  /** Settles when it first listens. It rejects if the first run says why it cannot. */
  readonly started: Promise<void>;
  private first?: { resolve(): void; reject(error: DarxError): void };
  /** The current process. Any other was told to stop, so its end is no failure. */
  private child?: Child;
  private readonly children = new Set<Child>();
  private paused = false;
  private closed = false;
  private backoffMs = BACKOFF_MS.first;
  private timer?: NodeJS.Timeout;
  private replacing: Promise<unknown> = Promise.resolve();

  constructor(private readonly job: Job) {
    this.id = job.id;
    this.address = job.listen;
    this.started = new Promise((resolve, reject) => (this.first = { resolve, reject }));
    void this.run(this.spawn());
  }

  get pid(): number | undefined {
    return this.child?.pid;
  }

  get inspector(): string | undefined {
    return this.child?.inspector;
  }

  get state(): 'running' | 'paused' | 'stopped' {
    return !this.child ? 'stopped' : this.paused ? 'paused' : 'running';
  }

  /** SIGKILL. It stays down until `restart`. */
  kill(): void {
    const child = this.release();
    if (!child) return;
    child.signal('SIGKILL');
    this.job.report({ event: 'down', id: this.id, pid: child.pid, cause: 'killed on request' });
  }

  setPaused(paused: boolean): void {
    this.paused = paused;
    this.child?.signal(paused ? 'SIGSTOP' : 'SIGCONT');
  }

  /**
   * Replaces the process, with a handover. Rejects, and leaves the old one alone, if the code on
   * disk does not load. It also rejects if the new one then fails to start.
   */
  restart(): Promise<void> {
    const replaced = this.replacing.then(() => this.replace());
    this.replacing = replaced.catch(() => {});
    return replaced;
  }

  async close(): Promise<void> {
    this.closed = true;
    this.release();
    await Promise.all([...this.children].map((child) => child.stop(false)));
  }

  private async replace(): Promise<void> {
    if (this.closed) return;
    const successor = this.spawn();
    if (!(await successor.loaded)) throw await this.failureOf(successor);
    this.release();
    const others = [...this.children].filter((child) => child !== successor);
    await Promise.all(others.map((child) => child.stop(true)));
    this.backoffMs = BACKOFF_MS.first;
    if (!this.closed && !(await this.run(successor))) throw await this.failureOf(successor);
  }

  private spawn(): Child {
    const child = this.job.spawn();
    this.children.add(child);
    void child.ended.then(() => this.children.delete(child));
    return child;
  }

  private release(): Child | undefined {
    const { child } = this;
    clearTimeout(this.timer);
    this.child = undefined;
    return child;
  }

  /** Resolves with true when the process listens, or with false if it does not get that far. */
  private async run(child: Child): Promise<boolean> {
    this.child = child;
    this.paused = false;
    void this.restartAfter(child);
    const address = await child.start(await this.job.spec(this.address));
    if (address === undefined || this.child !== child) return false;
    this.address = address;
    if (this.first) this.first.resolve();
    else
      this.job.report({
        event: 'up',
        id: this.id,
        address,
        pid: child.pid,
        inspector: child.inspector,
      });
    this.first = undefined;
    return true;
  }

  private async restartAfter(child: Child): Promise<void> {
    const since = performance.now();
    const { how, failure } = await child.ended;
    const loaded = await child.loaded;
    if (this.child !== child) return;
    this.release();
    if (this.first && (failure || !loaded)) return this.first.reject(await this.failureOf(child));

    if (performance.now() - since > HEALTHY_MS) this.backoffMs = BACKOFF_MS.first;
    const restartInMs = this.backoffMs;
    this.backoffMs = Math.min(2 * restartInMs, BACKOFF_MS.longest);
    this.timer = setTimeout(() => void this.run(this.spawn()), restartInMs);
    const cause = failure?.message ?? how;
    this.job.report({ event: 'down', id: this.id, pid: child.pid, cause, restartInMs });
  }

  private async failureOf(child: Child): Promise<DarxError> {
    const { how, failure } = await child.ended;
    return failure ?? new DarxError('LOAD_FAILED', `${this.id} ended while it started (${how}).`);
  }
}
