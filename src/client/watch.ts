import { hasCode, messageOf } from '../base/assert.js';
import { DarxError } from '../base/errors.js';
import type { Connection } from './connection.js';
import type { LeaderRequests } from './protocol.js';
import type { Router } from './router.js';

/** Asks one agent's leader for what comes next, again and again, through any change of leader. */
export class Watch {
  closed = false;
  readonly id: number;
  private connection: Connection | undefined;

  constructor(
    private readonly router: Router,
    private readonly name: string,
    private readonly gid: string,
  ) {
    this.id = ++router.lastWatch;
  }

  /** Waits for a leader without end, unless it is given a patience. */
  next<Op extends 'events' | 'mirror'>(
    op: Op,
    body: Omit<LeaderRequests[Op][0], 'watch'>,
    patienceMs = Infinity,
  ): Promise<LeaderRequests[Op][1]> {
    const { router, name, gid } = this;
    return router.persist(
      async (search) => {
        if (search.attempt > 0 || !this.connection?.isOpen) {
          this.unwatch();
          search.gid = gid;
          const [route, connection] = await router.leader(name, search);
          if (this.closed) throw new DarxError('CLOSED', 'The watch is closed.');
          if (route.gid !== gid)
            throw new DarxError('UNKNOWN_AGENT', `Agent "${name}" has been terminated.`);
          this.connection = connection;
        }
        return this.connection.link.request(op, { ...body, name, gid, watch: this.id });
      },
      { patienceMs, wanted: () => !this.closed },
    );
  }

  /** Repeats `step` until the watch is closed or fails. */
  run(step: () => Promise<void>, onError: ((error: DarxError) => void) | undefined): void {
    const steps = async (): Promise<void> => {
      while (!this.closed) await step();
    };
    steps().catch((error: unknown) => {
      const quiet = this.closed || hasCode(error, 'CLOSED');
      this.close();
      if (quiet) return;
      if (onError) return onError(error as DarxError);
      process.emitWarning(
        `Stopped following agent "${this.name}": ${messageOf(error)}`,
        'DarxWarning',
      );
    });
  }

  close(): void {
    this.closed = true;
    this.unwatch();
  }

  private unwatch(): void {
    this.connection?.send(['unwatch', this.id]);
    this.connection = undefined;
  }
}
