import { hasCode, messageOf } from '../base/assert.js';
import { DarxError } from '../base/errors.js';
import type { Connection } from './connection.js';
import type { LeaderRequests, Route } from './protocol.js';
import { SETTLED_MS, type Persistence, type Router } from './router.js';

/** Asks one agent's leader for what comes next, again and again, through any change of leader. */
export class Watch {
  closed = false;
  readonly id: number;
  private connection: Connection | undefined;
  /** To the leader that was last found. */
  private route: Route | undefined;

  constructor(
    private readonly router: Router,
    private readonly name: string,
    /** The id of the agent's incarnation. */
    private readonly gid: string,
  ) {
    this.id = ++router.lastWatch;
  }

  /** Waits for a leader without end, unless it is part of an operation. */
  next<Op extends 'events' | 'mirror'>(
    op: Op,
    body: Omit<LeaderRequests[Op][0], 'watch'>,
    operation?: Persistence,
  ): Promise<LeaderRequests[Op][1]> {
    const { router, name, gid } = this;
    const wanted = (): boolean => !this.closed && operation?.wanted?.() !== false;
    let askedAt = Infinity;
    return router.persist(
      async (search) => {
        if (search.attempt > 0 || !this.connection?.isOpen || !this.route) {
          // A leader that kept us waiting may only be unsure of itself, so no successor is awaited.
          if (router.scope.monotonic() - askedAt >= SETTLED_MS) search.after = 0;
          askedAt = Infinity;
          search.gid = this.route?.gid;
          const [route, connection] = await router.leader(name, search);
          if (!wanted()) throw new DarxError('CLOSED', 'The watch is closed.');
          // In a shard it is the leader that tells one incarnation from another.
          if (!route.range && (route.life ?? route.gid) !== gid) {
            // A server that is behind may lead to an earlier one.
            if (search.gid === undefined) {
              this.route = { ...route, gid };
              throw new DarxError('UNAVAILABLE', `Agent "${name}" has no leader yet.`);
            }
            throw new DarxError('UNKNOWN_AGENT', `Agent "${name}" has been terminated.`);
          }
          // The same leader keeps our place in its tail.
          if (connection !== this.connection) this.unwatch();
          if (search.attempt === 0)
            operation?.waitsFor?.(`It waits for the leader at ${route.address}.`);
          this.connection = connection;
          this.route = route;
        }
        askedAt = router.scope.monotonic();
        search.doubted = this.connection;
        return this.connection.link.request(op, {
          ...body,
          name,
          gid: this.route.gid,
          life: gid,
          watch: this.id,
        });
      },
      { patienceMs: Infinity, ...operation, wanted, start: false },
    );
  }

  /** Leaves a leader of an earlier epoch, which then refuses the request that waits there. */
  learnOf(epoch: number): void {
    if (epoch > (this.route?.epoch ?? 0)) this.unwatch();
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
