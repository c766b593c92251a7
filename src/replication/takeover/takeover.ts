/**
 * One attempt of a member to become the leader.
 *
 * 1. Swap in the next epoch, with this member as leader and the members unchanged.
 * 2. Fence all members that answer. They must hold every committed entry between them: one in-sync
 *    member under passive or active, a majority under quorum. The old leader can then commit nothing.
 * 3. Catch up with the most advanced of them.
 *
 * The new leader then commits an entry of its epoch, which brings the others in line.
 */
import type { RollbackNote } from '../../agent/ledger/entry.js';
import { randomId } from '../../base/random.js';
import { Scope, within } from '../../base/scope.js';
import type { Link } from '../../transport/link.js';
import type { TakeoverResult } from '../leader/leader.js';
import { ask, type ReplicantReport } from '../peer-protocol.js';
import { ReplicationPolicy } from '../strategy/policy.js';
import type { Replicant } from '../replicant/replicant.js';
import type { GroupServices } from '../group-services.js';
import {
  acceptsRollback,
  comparePositions,
  revised,
  strategyAt,
  type Member,
  type Position,
  type View,
} from '../view/view.js';

/**
 * `silence`: the leader seems gone. `vacancy`: it is known not to lead. `handover`: it has asked
 * this member to succeed it. `accept-loss`: an operator has chosen this copy, whatever it lacks.
 */
export type Cause = 'silence' | 'vacancy' | 'handover' | 'accept-loss';

/** An attempt that cannot reach the name service for this long ends, and leaves the field to others. */
const SWAP_PATIENCE_MS = 1000;

export class Takeover {
  readonly epoch: number;
  /** Whether it has asked a member that holds more for its entries. */
  pulling = false;
  private readonly scope: Scope;
  private wake: (() => void) | undefined;

  constructor(
    private readonly services: GroupServices,
    private readonly replicant: Replicant,
    private readonly from: View,
    private readonly cause: Cause,
    /** Stops taking entries from the old leader. */
    private readonly unfollow: () => void,
  ) {
    this.epoch = from.epoch + 1;
    this.scope = new Scope(services.env.clock);
  }

  /** Resolves with nothing if the attempt fails. After `abort` it may never resolve. */
  async run(): Promise<TakeoverResult | undefined> {
    const { services, replicant, from, cause, epoch } = this;
    if (!(await this.mayWin()) || this.scope.closed) return undefined;
    const next = revised(from, {
      epoch,
      leader: services.id,
      nonce: randomId(services.env.random, 12),
    });
    if (cause === 'accept-loss') {
      const strategy = strategyAt(from.goal, services.id, services.id);
      next.members = [
        { server: services.id, rid: replicant.rid, number: ++next.lastNumber, strategy },
      ];
      // Should this attempt end after the swap, the next must still know that it is a rollback.
      next.lossBefore = epoch;
    }
    const deadline = this.scope.monotonic() + SWAP_PATIENCE_MS;
    const wanted = (): boolean => this.isWanted() && this.scope.monotonic() < deadline;
    const swap = await services.views.swap(from, next, wanted);
    if (swap.kind !== 'stored' || this.scope.closed) return undefined;
    const { view } = swap;
    replicant.promise(epoch);
    this.unfollow();
    services.testHooks?.at?.('mid-takeover', view.name);

    const [fenced] = await Promise.all([this.fence(view), replicant.synced()]);
    if (!fenced || this.scope.closed) return undefined;
    const certain = this.policy(view).canRecoverFrom([services.id, ...fenced.keys()]);
    if (!certain && !acceptsRollback(view)) return undefined;
    const [best] = [...fenced].sort(([, a], [, b]) => comparePositions(b, a));
    if (best && !(await this.catchUp(...best))) return undefined;

    const accepted = replicant.whole.ledger.epoch < view.lossBefore;
    const lossy = accepted ? 'accept-loss' : certain ? undefined : 'periodic';
    const rollback: RollbackNote | null = lossy ? [this.scope.now(), lossy] : null;
    return { view, planned: cause === 'handover', rollback };
  }

  /** A link has changed, or this replicant has advanced. */
  review(): void {
    this.wake?.();
  }

  abort(): void {
    this.scope.close();
    this.wake?.();
  }

  private policy(view: View): ReplicationPolicy {
    return new ReplicationPolicy(view, this.services, this.scope);
  }

  private isWanted(): boolean {
    const back = this.cause === 'silence' && this.services.peers.state(this.from.leader) === 'up';
    return !this.scope.closed && !back;
  }

  /**
   * A member that cannot recover alone, as under quorum, first asks whether the others still hear the
   * leader (Raft's pre-vote). Winning the swap without them would only depose a leader that works.
   */
  private async mayWin(): Promise<boolean> {
    const { services, from, cause } = this;
    const policy = this.policy(from);
    const willing = [services.id];
    if (cause === 'accept-loss' || cause === 'handover') return true;
    if (policy.canRecoverFrom(willing) || acceptsRollback(from)) return true;
    const polls = this.others(from).map(async (member) => {
      const body = { gid: from.gid, leader: from.leader };
      const answer = await this.request(member, (link) => ask(link, 'poll', body));
      const loyal = cause === 'silence' && answer?.hearsLeader;
      if (holds(member, answer?.holding) && !loyal) willing.push(member.server);
      if (!policy.canRecoverFrom(willing)) throw new Error('not yet');
    });
    return Promise.any(polls).then(
      () => true,
      () => false,
    );
  }

  /** The positions of the members that are fenced, or nothing if one knows a later epoch. */
  private async fence(view: View): Promise<Map<string, Position> | undefined> {
    const { gid, epoch } = view;
    const fenced = new Map<string, Position>();
    let outranked = false;
    // Waiting for all that may answer, and not just for enough, means that a server that is back
    // with an old copy of its disk cannot override a peer that holds more.
    await Promise.all(
      this.others(view).map(async (member) => {
        const holding = await this.request(member, (link) => ask(link, 'fence', { gid, epoch }));
        if (holding && holding.promised > epoch) outranked = true;
        else if (holds(member, holding)) fenced.set(member.server, holding.position);
      }),
    );
    return outranked ? undefined : fenced;
  }

  private async catchUp(server: string, target: Position): Promise<boolean> {
    const { replicant, epoch } = this;
    const behind = (): boolean => {
      const { epoch, index } = replicant.whole.ledger;
      return comparePositions([epoch, index], target) < 0;
    };
    const link = this.services.peers.link(server);
    if (behind() && link) {
      this.pulling = true;
      let ended = false;
      const end = (): void => {
        ended = true;
        this.review();
      };
      ask(link, 'pull', { gid: replicant.gid, epoch }).then(end, end);
      const stuck = (): boolean => this.services.placement.hasHungDisk(server);
      while (behind() && !ended && !stuck() && !this.scope.closed) await this.change();
    }
    return !behind() && !this.scope.closed;
  }

  private others(view: View): Member[] {
    return view.members.filter((member) => member.server !== this.services.id);
  }

  /** Resolves with nothing if the member is suspected, has a hung disk, or does not answer. */
  private async request<T>(
    { server }: Member,
    send: (link: Link) => Promise<T>,
  ): Promise<T | undefined> {
    const { peers, placement, env } = this.services;
    while (!this.scope.closed && peers.state(server) !== 'down' && !placement.hasHungDisk(server)) {
      const link = peers.link(server);
      if (!link) await this.change();
      else {
        try {
          return await within(this.scope, env.limits.lagMs, send(link));
        } catch {
          if (!link.closed) break;
        }
      }
    }
    return undefined;
  }

  private change(): Promise<void> {
    const earlier = this.wake;
    return new Promise((resolve) => {
      this.wake = () => {
        this.wake = undefined;
        earlier?.();
        resolve();
      };
    });
  }
}

function holds(
  member: Member,
  holding: ReplicantReport | null | undefined,
): holding is ReplicantReport & { position: Position } {
  return holding?.rid === member.rid && holding.position !== null;
}
