/**
 * When a backup tries to take over. Members try in the order of the view, so that one usually has
 * the field to itself. None of this is needed for safety: the name service picks the winner.
 */
import { invariant } from '../../base/assert.js';
import type { Timer } from '../../base/clock.js';
import { backoffMs } from '../../base/scope.js';
import type { GroupServices } from '../group-services.js';
import type { Cause } from './takeover.js';
import { acceptsRollback, isPeriodic, memberAt, type View } from '../view/view.js';

/** Each member stands this long after the one before it. */
const RANK_MS = 300;
const DUEL_MS = 500;
const LONGEST_WAIT_MS = 4000;
const LONGEST_RETRY_MS = 1000;

export class Candidacy {
  private epoch = 0;
  /** The latest epoch whose leader has said that it does not lead. */
  private vacant = 0;
  private failures = 0;
  /** How many leaders in a row this server has never heard. It may be duelling with them. */
  private duels = 0;
  private notBefore = 0;
  private timer: Timer | undefined;
  private dueAt = Infinity;
  private first = false;

  constructor(
    private readonly services: GroupServices,
    private readonly replicant: { readonly promised: number },
    private readonly stand: (cause: Cause) => void,
  ) {}

  /** Whether it is about to try, with no member before it. */
  get imminent(): boolean {
    return this.first && this.dueAt < Infinity;
  }

  /** `view` is undefined if this replicant is in no position to lead. */
  review(view: View | undefined): void {
    const cause = view && this.causeIn(view);
    if (!cause) return this.withdraw();
    const now = this.services.env.clock.monotonic();
    const dueAt = Math.max(this.notBefore, now + this.delayMs(view, cause));
    const first = dueAt <= now;
    // A timer that is overdue yields to the churn, which the member that is first in line must not.
    if (dueAt >= this.dueAt && (this.first || !first)) return;
    this.withdraw();
    this.dueAt = dueAt;
    this.first = first;
    const { env, views } = this.services;
    const yieldsUntil = first ? 0 : dueAt + LONGEST_WAIT_MS;
    const stand = (): void => {
      if (views.churning && env.clock.monotonic() < yieldsUntil) {
        this.timer = env.clock.after(RANK_MS * 3, stand);
      } else {
        this.withdraw();
        // Reviews queue, so the view or the link may have changed without one yet.
        const still = views.get(view.name)?.epoch === view.epoch && this.causeIn(view);
        if (still === cause) this.stand(cause);
        else if (still) this.review(view);
      }
    };
    this.timer = env.clock.after(dueAt - now, stand);
  }

  noteVacancy(epoch: number): void {
    this.vacant = Math.max(this.vacant, epoch);
  }

  /** A peer has come or gone, so what failed before may work now. */
  noteChange(): void {
    this.failures = 0;
  }

  noteFailure(): void {
    const ms = backoffMs(this.failures++, 20, LONGEST_WAIT_MS);
    this.notBefore = this.services.env.clock.monotonic() + Math.min(ms, LONGEST_RETRY_MS);
  }

  withdraw(): void {
    this.timer?.cancel();
    this.dueAt = Infinity;
  }

  private causeIn(view: View): Cause | undefined {
    const { id, peers } = this.services;
    const silent = peers.state(view.leader) === 'down';
    if (view.epoch !== this.epoch) {
      this.withdraw();
      this.duels = silent && this.epoch > 0 ? this.duels + 1 : 0;
      this.epoch = view.epoch;
      if (view.leader !== id) this.notBefore = 0;
    }
    if (view.leader === id) return 'vacancy';
    const member = memberAt(view, id);
    invariant(member, 'only a member stands for leader');
    if (isPeriodic(member.strategy) && !acceptsRollback(view)) return undefined;
    if (this.vacant === view.epoch) return 'vacancy';
    if (silent) return 'silence';
    this.duels = this.failures = 0;
    return this.isUnannounced(view) ? 'vacancy' : undefined;
  }

  /**
   * Whether the view's leader has yet to fence or greet this member. If that lasts, it does not know
   * that it won: its swap went through just as it lost the name service.
   */
  private isUnannounced(view: View): boolean {
    return this.replicant.promised < view.epoch && this.vacant !== view.epoch;
  }

  private delayMs(view: View, cause: Cause): number {
    const { id, peers, placement, env } = this.services;
    const retryMs = this.failures > 6 ? backoffMs(this.failures, 20, LONGEST_WAIT_MS) : 0;
    if (view.leader === id) return retryMs;
    const rivals = view.members.filter(
      ({ server, strategy }) =>
        server !== view.leader &&
        peers.state(server) === 'up' &&
        !placement.isStopping(server) &&
        !placement.hasHungDisk(server) &&
        (!isPeriodic(strategy) || acceptsRollback(view)),
    );
    const rank = Math.max(
      0,
      rivals.findIndex(({ server }) => server === id),
    );
    // A new leader that this server cannot hear may be well. It gets time to drop us, or the two
    // would depose each other for as long as the link is down.
    const duelMs =
      cause === 'silence' && this.duels > 0
        ? backoffMs(this.duels - 1, DUEL_MS, LONGEST_WAIT_MS) * (1 + env.random())
        : 0;
    const graceMs = cause === 'vacancy' && this.isUnannounced(view) ? env.limits.lagMs : 0;
    return rank * RANK_MS + duelMs + retryMs + graceMs;
  }
}
