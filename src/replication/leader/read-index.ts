/**
 * Proves to reads that this replicant still leads, with no entry (Raft's ReadIndex). All reads of one
 * tick share a round, in which the members say what epoch they have promised. A successor first fences
 * members, so there is none yet if those that have not vouched are too few for a takeover.
 *
 * A round that fails or lingers falls back on a barrier, whose commit the watchdog looks after.
 */
import type { GroupServices } from '../group-services.js';
import { ask } from '../peer-protocol.js';
import type { ReplicationPolicy } from '../strategy/policy.js';
import type { Clock } from '../../base/clock.js';
import { isPeriodic, type Member, type View } from '../view/view.js';

const PATIENCE_MS = 1000;

interface Rule {
  readonly view: View;
  readonly policy: ReplicationPolicy;
}

/** What a round needs of its leader. */
export interface ReadLeader {
  readonly epoch: number;
  readonly scope: Clock;
  readonly stopped: boolean;
  readonly tracker: Rule & { readonly proposal: Rule | undefined };
  afterCommit(callback: () => void): void;
  confirm(callback: () => void): void;
}

/** The reads that wait for each leader's next round. */
const gathering = new WeakMap<ReadLeader, (() => void)[]>();

/** Calls back once all appended so far is committed, and the leader is proven to have led after this call. */
export function confirmRead(
  services: GroupServices,
  leader: ReadLeader,
  callback: () => void,
): void {
  const gathered = gathering.get(leader);
  if (gathered) return void gathered.push(callback);
  const reads = [callback];
  gathering.set(leader, reads);
  services.soon(() => {
    gathering.delete(leader);
    let missing = 2;
    const arrive = (): void => {
      if (--missing === 0 && !leader.stopped) for (const read of reads) read();
    };
    if (leader.stopped) return;
    leader.afterCommit(arrive);
    holdRound(services, leader, arrive);
  });
}

function holdRound({ id, peers }: GroupServices, leader: ReadLeader, proven: () => void): void {
  const { tracker } = leader;
  const vouched = new Set<string>();
  const others = ({ members }: View): Member[] =>
    members.filter(({ server, strategy }) => server !== id && !isPeriodic(strategy));
  const met = ({ view, policy }: Rule): boolean => {
    const silent = others(view).filter(({ rid }) => !vouched.has(rid));
    return silent.length === 0 || !policy.canRecoverFrom(silent.map(({ server }) => server));
  };
  // While a swap's outcome is unknown, a successor may go by either view.
  const enough = (): boolean => met(tracker) && (!tracker.proposal || met(tracker.proposal));
  if (enough()) return proven();

  let over = false;
  const end = (): void => {
    if (over || leader.stopped) return;
    over = true;
    timer.cancel();
    if (enough()) proven();
    else leader.confirm(proven);
  };
  const timer = leader.scope.after(PATIENCE_MS, end);
  const members = [...others(tracker.view), ...others((tracker.proposal ?? tracker).view)];
  const links = [...new Set(members.map(({ server }) => server))].flatMap(
    (server) => peers.link(server) ?? [],
  );
  let unanswered = links.length;
  const answered = (): void => {
    if (!over && (--unanswered === 0 || enough())) end();
  };
  if (unanswered === 0) return end();
  for (const link of links) {
    ask(link, 'poll', { gid: tracker.view.gid, leader: id }).then(({ holding }) => {
      if (holding && holding.promised <= leader.epoch) vouched.add(holding.rid);
      answered();
    }, answered);
  }
}
