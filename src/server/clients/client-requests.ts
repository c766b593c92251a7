/** What a server does with each request of a client. client/protocol.ts says what they mean. */
import type { AgentServices } from '../../agent/agent.js';
import { checkName } from '../../base/check.js';
import { DarxError } from '../../base/errors.js';
import { within, type Scope } from '../../base/scope.js';
import type { LeaderRequests, ServerRequests } from '../../client/protocol.js';
import type { Peers } from '../../membership/peers.js';
import type { GroupServices } from '../../replication/group-services.js';
import type { Leader } from '../../replication/leader/leader.js';
import type { GroupTable } from '../group-table.js';
import type { AgentStarter } from '../lifecycle/agent-starter.js';
import { activate, checkCode, type BackupService } from '../lifecycle/backup-service.js';
import type { Metrics } from '../metrics.js';
import type { Locator } from '../names/locator.js';
import type { ViewCache } from '../names/view-cache.js';
import type { DiskMonitor } from '../placement/disk-monitor.js';
import type { Placer } from '../placement/placement.js';
import type { Diagnostics } from '../recovery/diagnostics.js';
import { confirmed, moved } from './read-barrier.js';
import { awaitedBy, awaitedCallsOf } from '../messaging/deadlock-detector.js';
import { drain } from '../placement/drain.js';
import { changeObstacle, diskObstacle, LOOK_MS, unlessStuck } from './obstacles.js';
import { changePolicy } from '../placement/policy-change.js';
import { detailsOf, listServers, listTasks, statusOf } from './status.js';
import { acceptLoss, forceDelete } from '../recovery/forced-recovery.js';
import type { Watcher } from './watcher.js';

/** After this long a status is given unconfirmed, and says that the group does not commit. */
const STATUS_WAIT_MS = 1500;

export interface RequestParts extends AgentServices {
  readonly views: ViewCache;
  readonly peers: Peers;
  readonly metrics: Metrics;
  readonly groups: GroupTable;
  readonly locator: Locator;
  readonly starter: AgentStarter;
  readonly disk: DiskMonitor;
  readonly diagnostics: Diagnostics;
  readonly scope: Scope;
  readonly services: GroupServices;
  readonly placement: Placer;
  readonly id: string;
}

/** What one client has under way. */
interface Session {
  readonly backups: BackupService;
  watcher(id: number, leader: Leader): Watcher;
}

type Answer<Pair extends [unknown, unknown]> = Pair[1] | Promise<Pair[1]>;

const nameIn = ({ name }: { name: string }): string => checkName("An agent's name", name);

const OF_ANY_SERVER: {
  [Op in keyof ServerRequests]: (
    parts: RequestParts,
    body: ServerRequests[Op][0],
    session: Session,
  ) => Answer<ServerRequests[Op]>;
} = {
  locate: ({ locator }, body) =>
    locator.locate(nameIn(body), Number(body.after), Number(body.waitMs), body.gid),
  place: async ({ starter, views }, body) => ({
    address: await starter.place(
      nameIn(body),
      checkName("An agent's type", body.type),
      Array.isArray(body.avoid) ? body.avoid : [],
    ),
    asOf: views.revision,
  }),
  start: ({ starter }, body) => starter.start(body, Number(body.asOf)),
  names: async ({ views }) => {
    await views.catchUp();
    return [...views.views.keys()].sort();
  },
  tasks: listTasks,
  servers: async (parts) => {
    await parts.views.catchUp();
    return listServers(parts);
  },
  stats: ({ metrics, placement, id }) => metrics.stats(placement.loadOf(id)),
  drain: (parts, { server, draining }) =>
    drain(parts, checkName("A server's id", server), draining === true),
  acceptLoss: (parts, body) => acceptLoss(parts, nameIn(body)),
  bury: (parts, body) => forceDelete(parts, nameIn(body)),
  backupMore: (_, { transfer }, { backups }) => backups.next(transfer),
  hasCode: (parts, { type, version }) => checkCode(parts, type, version),
  wake: (parts, body) => activate(parts, nameIn(body)),
  restore: (_, body, { backups }) => backups.restore(body),
};

/** These build a replicant, which takes as long as it is large. The rest wait only for the name service. */
const LONG = new Set<string>(['start', 'restore', 'acceptLoss'] satisfies (keyof ServerRequests)[]);

interface Asked {
  parts: RequestParts;
  session: Session;
  leader: Leader;
}

const OF_A_LEADER: {
  [Op in keyof LeaderRequests]: (
    asked: Asked,
    body: LeaderRequests[Op][0],
  ) => Answer<LeaderRequests[Op]>;
} = {
  status: async ({ parts, leader }) => {
    const proof = leader.blocked ? undefined : confirmed(leader, true).catch(() => false);
    const sure = proof && (await within(parts.scope, STATUS_WAIT_MS, proof));
    if (leader.stopped) throw moved();
    return statusOf(leader, sure ? undefined : (leader.blocked ?? 'Its commits are slow.'));
  },
  inspect: ({ leader }) => confirmed(leader, detailsOf(leader)),
  letters: ({ leader }) => confirmed(leader, leader.agent.ledger.letters.entries()),
  awaited: ({ leader }) => awaitedBy(leader),
  awaitedCalls: ({ leader }) => awaitedCallsOf(leader),
  confirm: ({ leader }) => {
    const { epoch, index, lastEvent } = leader.agent.ledger;
    return confirmed(leader, {
      gid: leader.replicant.gid,
      position: [epoch, index] as const,
      lastEvent,
    });
  },
  change: async ({ parts, leader }, { id, change }) => {
    // Otherwise a deposed leader could refuse by a view that is long gone.
    await confirmed(leader, undefined);
    if (leader.stopped) throw moved();
    const work = changePolicy(parts, leader, checkName("A change's id", id), change);
    await unlessStuck(parts.scope, work, () => changeObstacle(parts, leader));
  },
  backup: ({ session, leader }, { transfer }) =>
    session.backups.begin(transfer, leader, () => confirmed(leader, undefined)),
  events: ({ session, leader }, { watch, after }) =>
    session.watcher(watch, leader).events(Number(after)),
  mirror: ({ session, leader }, { watch, position }) =>
    session.watcher(watch, leader).mirror(position),
};

export function answerClient(
  parts: RequestParts,
  session: Session,
  op: string,
  body: unknown,
): unknown {
  if (Object.hasOwn(OF_ANY_SERVER, op)) {
    const answer = OF_ANY_SERVER[op as keyof ServerRequests](parts, body as never, session);
    if (!(answer instanceof Promise)) return answer;
    if (LONG.has(op)) return unlessStuck<unknown>(parts.scope, answer, () => diskObstacle(parts));
    const obstacle = (): string => `Server ${parts.id} waits for the name service.`;
    return unlessStuck<unknown>(parts.scope, answer, obstacle, 2 * LOOK_MS);
  }
  if (!Object.hasOwn(OF_A_LEADER, op))
    throw new DarxError('UNSUPPORTED', `This server knows no request "${op}".`);
  const group = parts.groups.get((body as { gid: string }).gid);
  if (group?.role.kind === 'recovering') {
    const text = `Agent "${group.replicant.name}" waits for its new leader to finish taking over.`;
    throw new DarxError('UNAVAILABLE', text);
  }
  if (!group?.leader) throw moved();
  return OF_A_LEADER[op as keyof LeaderRequests](
    { parts, session, leader: group.leader },
    body as never,
  );
}
