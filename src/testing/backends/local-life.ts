import type { TestHooks } from '../../replication/test-hooks.js';
import type { Sandbox } from '../faults/sandbox.js';
import type { CrashPoint, ReplicantState } from '../options.js';
import type { Ending, Life, Service } from './backend.js';

/** Starts a service inside the sandbox. The signal aborts if the process dies meanwhile. */
export type Boot = (
  sandbox: Sandbox,
  testHooks: TestHooks,
  signal: AbortSignal,
) => Promise<Service>;

/** What the owner of a life may want to hear of it. */
interface LifeWatcher {
  reached?(point: CrashPoint): void;
  /** Whether this process is the one to spring the trap. */
  claim?(trap: number): boolean;
  committed?: TestHooks['committed'];
  ending?(service: Service): void;
}

/** A life that shares this Node process, in a sandbox. */
export class LocalLife implements Life {
  readonly started: Promise<string | undefined>;
  onEnd: ((ending: Ending) => void) | undefined;
  private service: Service | undefined;
  private readonly death = new AbortController();
  private readonly died: Promise<undefined>;
  private readonly booted: Promise<string | undefined>;

  constructor(
    private readonly sandbox: Sandbox,
    boot: Boot,
    private readonly watcher: LifeWatcher = {},
  ) {
    this.died = new Promise((resolve) => {
      this.death.signal.addEventListener('abort', () => resolve(undefined));
    });
    const testHooks: TestHooks = {
      at: (point, agent) => this.reach(point, agent),
      committed: (...commit) => sandbox.alive && watcher.committed?.(...commit),
    };
    this.booted = boot(sandbox, testHooks, this.death.signal).then(
      (service) => this.adopt(service),
      (error: unknown) => void this.end({ error }),
    );
    this.started = Promise.race([this.booted, this.died]);
  }

  crashSilently(): void {
    this.die({});
  }

  release(): Promise<void> {
    return this.end({});
  }

  async stop(): Promise<void> {
    await Promise.race([this.service?.stop(), this.died]);
    await this.release();
  }

  pause(): void {
    this.sandbox.pause();
  }

  resume(): void {
    this.sandbox.resume();
  }

  async busy(ms: number): Promise<void> {
    if (this.sandbox.alive) await this.sandbox.busy(ms);
  }

  relieve(): void {
    this.sandbox.spell?.end();
  }

  async succumb(): Promise<void> {
    if (this.sandbox.writeFailed) await this.died;
  }

  async inspect(agent: string): Promise<ReplicantState | undefined> {
    return this.sandbox.alive ? this.service?.inspect?.(agent) : undefined;
  }

  /** Its wires and its conditions are the cluster's own. */
  async breakStreams(): Promise<void> {}
  async heed(): Promise<void> {}

  private adopt(service: Service): string | undefined {
    if (!this.sandbox.alive) {
      void service.halt();
      return;
    }
    this.service = service;
    void service.stopped.then((error) => (this.sandbox.alive ? this.end({ error }) : undefined));
    return service.address;
  }

  private reach(point: CrashPoint, subject: string): void {
    const { alive, id, world } = this.sandbox;
    if (!alive) return;
    this.watcher.reached?.(point);
    // Replication, takeovers and transfers are those of a whole shard.
    const concerns = (agent: string): boolean =>
      agent === subject || this.service?.groupNameOf?.(agent) === subject;
    const trap = world.conditions.trapAt(point, concerns, id);
    if (trap && (this.watcher.claim?.(trap.serial) ?? true)) void this.end({ trap: trap.serial });
  }

  private end(ending: Ending): Promise<void> {
    this.die(ending);
    return this.sandbox.release();
  }

  private die(ending: Ending): void {
    if (!this.sandbox.alive) return;
    this.sandbox.kill();
    if (this.service) this.watcher.ending?.(this.service);
    // A trap springs in the middle of the server's own code, so the teardown waits until that returns.
    queueMicrotask(() => {
      this.death.abort();
      this.service?.halt();
    });
    this.onEnd?.(ending);
  }
}
