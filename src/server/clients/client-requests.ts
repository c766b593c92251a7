/** What a server does with the requests that any server answers. client/protocol.ts says what they mean. */
import type { AgentServices } from '../../agent/agent.js';
import { isShardName } from '../../agent/shard/shard-name.js';
import { checkName } from '../../base/check.js';
import type { Scope } from '../../base/scope.js';
import type { Addressed, ServerRequests } from '../../client/protocol.js';
import type { Peers } from '../../membership/peers.js';
import type { GroupServices } from '../../replication/group-services.js';
import type { GroupTable } from '../group-table.js';
import type { AgentStarter } from '../lifecycle/agent-starter.js';
import { checkCode } from '../lifecycle/backup-service.js';
import type { Metrics } from '../metrics.js';
import type { Locator } from '../names/locator.js';
import type { ViewCache } from '../names/view-cache.js';
import type { DiskMonitor } from '../placement/disk-monitor.js';
import type { Placer } from '../placement/placement.js';
import type { Diagnostics } from '../recovery/diagnostics.js';
import { activateGroup } from '../lifecycle/dormant.js';
import type { ShardStarter } from '../lifecycle/shard-starter.js';
import type { ShardMap } from '../names/shard-map.js';
import { checkKeyQuery, keyedTypes } from './key-requests.js';
import { answerAsLeader, type Session } from './leader-requests.js';
import { drain } from '../placement/drain.js';
import { diskObstacle, LOOK_MS, unlessStuck } from './obstacles.js';
import { listServers, listTasks } from './status.js';
import { acceptLoss, forceDelete } from '../recovery/forced-recovery.js';

export interface RequestParts extends AgentServices {
  readonly views: ViewCache;
  readonly peers: Peers;
  readonly metrics: Metrics;
  readonly groups: GroupTable;
  readonly locator: Locator;
  readonly starter: AgentStarter;
  readonly shards: ShardMap;
  readonly shardStarter: ShardStarter;
  readonly disk: DiskMonitor;
  readonly diagnostics: Diagnostics;
  readonly scope: Scope;
  readonly services: GroupServices;
  readonly placement: Placer;
  readonly id: string;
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
  verdict: ({ views, peers }, { address }) => {
    // A server that is gone for good may have left its address to another.
    const there = [...views.servers.values()].filter((server) => server.address === address);
    const verdicts = there.map(({ id }) => peers.verdict(id));
    return verdicts.find((verdict) => verdict !== 'down') ?? verdicts[0] ?? 'unknown';
  },
  locate: ({ locator }, body) =>
    locator.locate({
      ...body,
      name: nameIn(body),
      after: Number(body.after),
      waitMs: Number(body.waitMs),
    }),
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
    return [...views.views.keys()].filter((name) => !isShardName(name)).sort();
  },
  shards: async ({ views, shards }) => {
    await views.catchUp();
    return shards.names();
  },
  keyedTypes,
  ownKeys: ({ shards }, body) => shards.ownKeys(String(body.type), checkKeyQuery(body)),
  startShard: ({ shardStarter }, body) => shardStarter.create(body),
  tasks: listTasks,
  servers: async (parts) => {
    await parts.views.catchUp();
    return listServers(parts);
  },
  stats: ({ metrics, placement, id }) => metrics.stats(placement.loadOf(id)),
  drain: (parts, { server, draining }) =>
    drain(parts, checkName("A server's id", server), draining === true),
  acceptLoss: (parts, body) => acceptLoss(parts, nameIn(body)),
  bury: (parts, body) => forceDelete(parts, nameIn(body), body.force === true),
  backupMore: (_, { transfer }, { backups }) => backups.next(transfer),
  hasCode: (parts, { type, version }) => checkCode(parts, type, version),
  wake: (parts, body) => activateGroup(parts, nameIn(body)),
  restore: (_, body, { backups }) => backups.restore(body),
};

/** These build a replicant, which takes as long as it is large. The rest wait only for the name service. */
const LONG = new Set<string>([
  'start',
  'startShard',
  'restore',
  'acceptLoss',
] satisfies (keyof ServerRequests)[]);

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
  return answerAsLeader(parts, session, op, body as Addressed);
}
