/**
 * A leader's changes to its view, one at a time. From the moment that a view is proposed, commits
 * must meet its rule as well as the old one. It goes to the name service only once its rule covers
 * all that is committed. So whichever view a successor finds, its members hold what they should.
 */
import { invariant } from '../../base/assert.js';
import { DarxError } from '../../base/errors.js';
import { randomId } from '../../base/random.js';
import type { ProgressTracker } from '../leader/progress-tracker.js';
import { tell } from '../peer-protocol.js';
import { Plan, type Relocation } from './plan.js';
import type { GroupServices } from '../group-services.js';
import {
  memberAt,
  revised,
  sameStrategy,
  type Goal,
  type Member,
  type View,
} from '../view/view.js';

/** What changing a view needs of the leader. */
interface ReconfiguredLeader {
  readonly epoch: number;
  readonly tracker: ProgressTracker;
  readonly committed: number;
  readonly requiredIndex: number;
  readonly stopped: boolean;
  readonly watchdog: { keepWatch(): void };
  afterCommit(callback: () => void): void;
  review(): void;
  /** Has `review` run soon. */
  changed(): void;
  stepDown(): void;
}

export class Reconfiguration {
  /** The latest goal. The view has an older one until the change is stored. */
  goal: Goal;
  /** Whether the agent has ended, and only its view is left to remove. */
  ending = false;
  /** What rebalancing is doing to the group. A new goal ends it. */
  move: Relocation | undefined;
  /** The joiners, and members' servers whose data is being replaced. */
  private awaited: string[] = [];
  /** Whether a swap waits for the name service. */
  swapping = false;
  /** Servers with a copy that the view does not list. It may be needed until the group is whole. */
  private orphans: Set<string> | undefined;
  private waiters: (() => boolean)[] = [];
  private readonly wake = (): void => this.leader.changed();

  constructor(
    private readonly services: GroupServices,
    private readonly leader: ReconfiguredLeader,
  ) {
    this.goal = leader.tracker.view.goal;
  }

  get busy(): boolean {
    const { proposal, joiners } = this.leader.tracker;
    return proposal !== undefined || joiners.length > 0 || this.waiters.length > 0;
  }

  aimAt(goal: Goal): void {
    this.goal = goal;
    this.move = undefined;
    this.leader.review();
  }

  /**
   * Resolves once the goal is stored and `reached` holds for the view. Rejects with what `reached`
   * throws, or with UNAVAILABLE if this replicant stops leading.
   */
  until(reached: (view: View) => boolean): Promise<void> {
    return new Promise((resolve, reject) => {
      this.waiters.push(() => {
        const { view } = this.leader.tracker;
        try {
          if (this.leader.stopped) throw new DarxError('UNAVAILABLE', 'The leader has changed.');
          if (view.goal !== this.goal || !reached(view)) return false;
          resolve();
        } catch (error) {
          reject(error);
        }
        return true;
      });
      this.leader.review();
    });
  }

  noteOrphan(server: string): void {
    (this.orphans ??= new Set()).add(server);
    // No copy is dismissed before this epoch's first commit.
    if (this.leader.committed) this.wake();
    else this.leader.afterCommit(this.wake);
  }

  /** A feed has moved on. */
  progress(): void {
    const { proposal, feeds } = this.leader.tracker;
    if (proposal) this.swapIfCovered();
    else if (this.awaited.some((server) => feeds.get(server)?.caughtUp)) this.plan();
  }

  plan(): void {
    if (!this.swapping) this.propose();
    this.waiters = this.waiters.filter((settled) => !settled());
    if (this.busy) this.leader.watchdog.keepWatch();
  }

  /** Removes the view of an agent that has ended. */
  dissolve(): void {
    this.ending = true;
    this.leader.changed();
  }

  stop(): void {
    this.services.transfers.leave(this.wake);
    for (const settle of this.waiters.splice(0)) settle();
  }

  private propose(): void {
    const { services, goal } = this;
    const { tracker } = this.leader;
    const { view } = tracker;
    if (this.ending) {
      void this.swap(null);
      return;
    }
    const next = new Plan(services, tracker, goal, this.move, this.orphans);
    this.awaited = next.joiners;
    let joiners = next.joiners.filter((server) => !memberAt(view, server));
    if (joiners.length === 0) services.transfers.leave(this.wake);
    else if (!services.transfers.enter(this.wake)) joiners = [];
    let { lastNumber } = view;
    const members = next.members.map((one) =>
      one.number ? one : { ...one, number: ++lastNumber },
    );
    const differs = (other: View): boolean =>
      other.goal !== goal || !sameMembers(other.members, members);
    let proposed = differs(view) ? tracker.proposal?.view : undefined;
    if (differs(proposed ?? view)) {
      proposed = revised(view, {
        members,
        lastNumber,
        goal,
        nonce: randomId(services.env.random, 12),
      });
    }
    if (proposed !== tracker.proposal?.view || joiners.join() !== tracker.joiners.join()) {
      tracker.arrange(view, proposed, joiners);
    }
    if (proposed) this.swapIfCovered();
    else if (next.joiners.length === 0) this.dismissOrphans();
  }

  private swapIfCovered(): void {
    const { proposal } = this.leader.tracker;
    if (this.swapping || !proposal || proposal.policy.safeIndex() < this.leader.requiredIndex)
      return;
    void this.swap(proposal.view);
  }

  private async swap(next: View | null): Promise<void> {
    const { leader, services } = this;
    const { tracker } = leader;
    const old = tracker.view;
    invariant(!this.swapping, 'views change one at a time');
    invariant(!next || memberAt(next, services.id), 'a leader is a member of its own view');
    this.swapping = true;
    const swap = await services.views.swap(old, next, () => !leader.stopped);
    if (leader.stopped || swap.kind === 'removed') return;
    if (swap.kind === 'lost') return leader.stepDown();
    this.swapping = false;
    invariant(next, 'a swap that stores a view was given one');
    const view = revised(next, { revision: swap.view.revision });
    // Only now may commits stop waiting for a member that has left: until the view changed it
    // could still take over, and it would lack whatever we had committed without it.
    tracker.arrange(
      view,
      undefined,
      tracker.joiners.filter((server) => !memberAt(view, server)),
    );
    this.report(old, view);
    leader.review();
  }

  private report(old: View, view: View): void {
    const { name } = view;
    const absentFrom = (other: View) => (member: Member) =>
      memberAt(other, member.server)?.rid !== member.rid;
    for (const { server } of old.members.filter(absentFrom(view))) {
      this.services.note(
        'drop',
        name,
        `Agent "${name}" goes on without its replicant on ${server}.`,
      );
    }
    for (const { server } of view.members.filter(absentFrom(old))) {
      this.services.note('heal', name, `Agent "${name}" has a new replicant on ${server}.`);
    }
    const [was, is] = [old.goal, view.goal];
    const adapted = is.replicas !== was.replicas || !sameStrategy(is.strategy, was.strategy);
    if (adapted || is.change !== was.change) {
      this.services.note('policy', name, `Agent "${name}" has a new policy: ${view.goal.reason}`);
    }
  }

  private dismissOrphans(): void {
    const { tracker, epoch, committed } = this.leader;
    const { view } = tracker;
    if (!this.orphans || !committed || !view.members.every((one) => tracker.isConnected(one)))
      return;
    for (const server of this.orphans) {
      if (!memberAt(view, server))
        tell(this.services.peers.link(server), ['drop', view.gid, epoch]);
    }
    this.orphans = undefined;
  }
}

function sameMembers(a: Member[], b: Member[]): boolean {
  return (
    a.length === b.length &&
    a.every(({ rid, zone, strategy }, i) => {
      const other = b[i];
      return rid === other?.rid && zone === other.zone && sameStrategy(strategy, other.strategy);
    })
  );
}
