/** What a server does with the requests and notices of other servers. */
import type { AgentServices } from '../agent/agent.js';
import { DarxError } from '../base/errors.js';
import type { Peers } from '../membership/peers.js';
import { tell, type PeerNotice, type PeerRequests } from '../replication/peer-protocol.js';
import type { Link, Notice } from '../transport/link.js';
import type { Adaptation } from './adaptation/adaptation.js';
import type { ManagerRequests } from './adaptation/protocol.js';
import type { GroupTable } from './group-table.js';
import { install, type InitialSnapshot } from './lifecycle/initial-snapshot.js';
import type { ViewCache } from './names/view-cache.js';
import type { HeapReport } from './placement/heap-monitor.js';
import type { Placer } from './placement/placement.js';
import { forceTakeover } from './recovery/forced-recovery.js';

export interface PeerServiceParts extends AgentServices {
  readonly views: ViewCache;
  readonly peers: Peers;
  readonly groups: GroupTable;
  readonly placement: Pick<Placer, 'noteStopping'>;
  readonly adaptation: Pick<Adaptation, 'answer'>;
  diskChanged(server: string, hung: boolean): void;
  heapChanged(server: string, report: HeapReport): void;
}

type Requests = PeerRequests & ManagerRequests;

type Bodies = { [Op in keyof Requests]: Requests[Op][0] } & {
  /** Hold this new agent. Answered with the replicant's id. */
  install: InitialSnapshot;
  /** An operator has chosen your copy. */
  seize: { gid: string; revision: number };
};

const ANSWERS: {
  [Op in keyof Bodies]: (
    parts: PeerServiceParts,
    body: Bodies[Op],
    from: string,
    link: Link,
  ) => unknown;
} = {
  poll: ({ groups, peers }, { gid, leader }) => ({
    holding: groups.get(gid)?.holding ?? null,
    hearsLeader: peers.state(leader) === 'up',
  }),
  ready: ({ views }, { name }) => views.fetch(name).then(Boolean, () => false),
  fence: ({ groups }, { gid, epoch }) => groups.get(gid)?.fence(epoch) ?? null,
  greet: ({ groups }, body, _, link) =>
    groups.ensure(body.gid, body.name, body.type).greet(link, body),
  chunk: ({ groups }, body, _, link) => {
    const group = groups.get(body.gid);
    if (!group) throw new DarxError('UNAVAILABLE', 'The replicant is gone.');
    return group.chunk(link, body);
  },
  changed: ({ groups }, body, _, link) => groups.get(body.gid)?.changed(link, body) ?? null,
  pull: ({ groups }, { gid, epoch }, from) => groups.get(gid)?.feedCandidate(from, epoch),
  install,
  seize: (parts, { gid, revision }) => forceTakeover(parts, gid, revision),
  survey: ({ adaptation }, body, from) => adaptation.answer(from, 'survey', body),
  advise: ({ adaptation }, body, from) => adaptation.answer(from, 'advise', body),
  move: ({ adaptation }, body, from) => adaptation.answer(from, 'move', body),
};

export function answerPeer(
  parts: PeerServiceParts,
  from: string,
  op: string,
  body: unknown,
  link: Link,
): unknown {
  if (!Object.hasOwn(ANSWERS, op)) throw new DarxError('UNSUPPORTED', `No such request: ${op}.`);
  return ANSWERS[op as keyof Bodies](parts, body as never, from, link);
}

/** A notice that this release does not know is passed over, so that a later one can add some. */
export function hearPeer(parts: PeerServiceParts, from: string, notice: Notice, link: Link): void {
  const [op, gid, feed] = notice as [string, string, number];
  const group = parts.groups.get(gid);
  if (group && op === 'wanted') return parts.groups.reviews.want(group);
  if (group) return group.receive(from, notice as PeerNotice, link);
  if (op === 'append') tell(link, ['unfed', gid, feed]);
  if (op === 'heap') {
    const [, report] = notice;
    parts.heapChanged(from, report as HeapReport);
  }
  if (op === 'stopping') parts.placement.noteStopping(from);
  if (op === 'disk-hangs' || op === 'disk-works') parts.diskChanged(from, op === 'disk-hangs');
}
