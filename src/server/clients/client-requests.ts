/** What a server does with each request of a client. client/protocol.ts says what they mean. */
import { checkName } from '../../base/check.js';
import { DarxError } from '../../base/errors.js';
import { within } from '../../base/scope.js';
import type { LeaderRequests, ServerRequests } from '../../client/protocol.js';
import type { Group } from '../../replication/group.js';
import type { Leader } from '../../replication/leader/leader.js';
import { checkCode, wake } from '../lifecycle/backup-service.js';
import type { ClientSession } from './client-session.js';
import { confirmed, moved } from './read-barrier.js';
import { awaitedBy, awaitedCallsOf } from '../messaging/deadlock-detector.js';
import { drain } from '../placement/drain.js';
import { changeObstacle, diskObstacle, LOOK_MS, unlessStuck } from './obstacles.js';
import { changePolicy } from '../placement/policy-change.js';
import { detailsOf, listServers, listTasks, statusOf } from './status.js';
import { acceptLoss, bury } from '../recovery/forced-recovery.js';
import type { ServerRuntime } from '../runtime.js';

/** After this long a status is given unconfirmed, and says that the group does not commit. */
const STATUS_WAIT_MS = 1500;

type Answer<Pair extends [unknown, unknown]> = Pair[1] | Promise<Pair[1]>;

const nameIn = ({ name }: { name: string }): string => checkName("An agent's name", name);

const OF_ANY_SERVER: {
  [Op in keyof ServerRequests]: (
    runtime: ServerRuntime,
    body: ServerRequests[Op][0],
    session: ClientSession,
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
  servers: async (runtime) => {
    await runtime.views.catchUp();
    return listServers(runtime);
  },
  stats: ({ metrics, placement, id }) => metrics.stats(placement.loadOf(id)),
  drain: (runtime, { server, draining }) =>
    drain(runtime, checkName("A server's id", server), draining === true),
  acceptLoss: (runtime, body) => acceptLoss(runtime, nameIn(body)),
  bury: (runtime, body) => bury(runtime, nameIn(body)),
  backupMore: (_, { transfer }, { backups }) => backups.next(transfer),
  hasCode: (runtime, { type, version }) => checkCode(runtime, type, version),
  wake: (runtime, body) => wake(runtime, nameIn(body)),
  restore: (_, body, { backups }) => backups.restore(body),
};

/** These build a replicant, which takes as long as it is large. The rest wait only for the name service. */
const LONG = new Set<string>(['start', 'restore', 'acceptLoss'] satisfies (keyof ServerRequests)[]);

interface Asked {
  session: ClientSession;
  group: Group;
  leader: Leader;
}

const OF_A_LEADER: {
  [Op in keyof LeaderRequests]: (
    asked: Asked,
    body: LeaderRequests[Op][0],
  ) => Answer<LeaderRequests[Op]>;
} = {
  status: async ({ leader, session }) => {
    const proof = leader.blocked ? undefined : confirmed(leader, true).catch(() => false);
    const sure = proof && (await within(session.runtime.scope, STATUS_WAIT_MS, proof));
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
  change: async ({ session, group, leader }, { id, change }) => {
    // Otherwise a deposed leader could refuse by a view that is long gone.
    await confirmed(leader, undefined);
    if (leader.stopped) throw moved();
    const { runtime } = session;
    const work = changePolicy(runtime, group, checkName("A change's id", id), change);
    await unlessStuck(runtime, work, () => changeObstacle(runtime, leader));
  },
  backup: ({ session, leader }, { transfer }) =>
    session.backups.begin(transfer, leader, () => confirmed(leader, undefined)),
  events: ({ session, leader }, { watch, after }) =>
    session.watcher(watch, leader).events(Number(after)),
  mirror: ({ session, leader }, { watch, position }) =>
    session.watcher(watch, leader).mirror(position),
};

export function answerClient(session: ClientSession, op: string, body: unknown): unknown {
  const { runtime } = session;
  if (Object.hasOwn(OF_ANY_SERVER, op)) {
    const answer = OF_ANY_SERVER[op as keyof ServerRequests](runtime, body as never, session);
    if (!(answer instanceof Promise)) return answer;
    if (LONG.has(op)) return unlessStuck<unknown>(runtime, answer, () => diskObstacle(runtime));
    const obstacle = (): string => `Server ${runtime.id} waits for the name service.`;
    return unlessStuck<unknown>(runtime, answer, obstacle, 2 * LOOK_MS);
  }
  if (!Object.hasOwn(OF_A_LEADER, op))
    throw new DarxError('UNSUPPORTED', `This server knows no request "${op}".`);
  const group = runtime.groups.get((body as { gid: string }).gid);
  if (!group?.leader) throw moved();
  return OF_A_LEADER[op as keyof LeaderRequests](
    { session, group, leader: group.leader },
    body as never,
  );
}
