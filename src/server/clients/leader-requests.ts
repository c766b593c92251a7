/** What a leader does with each request of a client. client/protocol.ts says what they mean. */
import type { Labels } from '../../agent/api/keys.js';
import { checkName, invalid } from '../../base/check.js';
import { DarxError } from '../../base/errors.js';
import { within } from '../../base/scope.js';
import {
  splitGid,
  type Addressed,
  type AgentRequests,
  type GroupRequests,
} from '../../client/protocol.js';
import type { Leader } from '../../replication/leader/leader.js';
import { AgentRunner } from '../../replication/runner/agent-runner.js';
import type { Activation } from '../../replication/runner/runner.js';
import { ShardRunner } from '../../replication/runner/shard-runner.js';
import type { BackupService } from '../lifecycle/backup-service.js';
import { activateKeys, adoptKeys, readKey, readKeys } from '../lifecycle/shard-backup.js';
import { awaitedBy, awaitedCallsOf } from '../messaging/deadlock-detector.js';
import { changePolicy, checkKnown } from '../placement/policy-change.js';
import type { RequestParts } from './client-requests.js';
import { hasJustEnded, keysIn } from './key-requests.js';
import { noSuchKey, notAnAgent, shardFor } from './keyed-access.js';
import { changeObstacle, unlessStuck } from './obstacles.js';
import { confirmed, moved } from './read-barrier.js';
import { detailsOf, statusOf } from './status.js';
import type { Watcher } from './watcher.js';

/** After this long a status is given unconfirmed, and says that the group does not commit. */
const STATUS_WAIT_MS = 1500;

/** What one client has under way. */
export interface Session {
  readonly backups: BackupService;
  watcher(id: number, leader: Leader, activation: Activation): Watcher;
}

interface Asked {
  parts: RequestParts;
  session: Session;
  leader: Leader;
  /** Set if the request is for an agent in a shard. */
  keyed: { shard: ShardRunner; key: string } | undefined;
}

type Handlers<Requests extends Record<keyof Requests, [unknown, unknown]>, Context> = {
  [Op in keyof Requests]: (
    asked: Context,
    body: Requests[Op][0] & Addressed,
  ) => Requests[Op][1] | Promise<Requests[Op][1]>;
};

const OF_A_GROUP: Handlers<GroupRequests, Asked> = {
  status: async (asked, body) => {
    const { parts, leader, keyed } = asked;
    const proof = leader.blocked ? undefined : confirmed(leader, true).catch(() => false);
    const sure = proof && (await within(parts.scope, STATUS_WAIT_MS, proof));
    if (leader.stopped) throw moved();
    const blocked = sure ? undefined : (leader.blocked ?? 'Its commits are slow.');
    if (!keyed && leader.runner instanceof ShardRunner)
      return statusOf(leader, leader.runner, blocked);
    return withAgent(asked, body, (activation) => statusOf(leader, activation, blocked));
  },
  change: async (asked, body) => {
    const { parts, leader, keyed } = asked;
    const { id, change } = body;
    if (keyed && 'server' in change && change.server !== null)
      checkKnown(parts.views, change.server);
    if (keyed) return promote(asked, body);
    // Otherwise a deposed leader could refuse by a view that is long gone.
    await confirmed(leader, undefined);
    if (leader.stopped) throw moved();
    const work = changePolicy(parts, leader, checkName("A change's id", id), change);
    await unlessStuck(parts.scope, work, () => changeObstacle(parts, leader));
  },
  promote,
  ending: ({ leader, keyed }) => {
    const { runner } = leader;
    const agent = runner instanceof AgentRunner ? runner.agent : undefined;
    const inShard = keyed?.shard.shard.rows.head(keyed.key)?.status === 'live';
    const found = keyed && inShard ? keyed.shard.reach(keyed.key, false) : undefined;
    const { ledger } = agent ?? (found && !('kind' in found) ? found.agent : {});
    return confirmed(leader, ledger?.phase === 'ended');
  },
  claim: ({ leader }, { key }) => {
    const shard = shardFor(leader, key);
    if (!shard) throw moved();
    return confirmed(leader, shard.promotions.claim(key));
  },
  bequeath: ({ leader }, { key, sentAt }) => {
    const shard = shardFor(leader, key);
    if (!shard) throw moved();
    if (!Number.isFinite(sentAt)) throw invalid("A message's time", 'a number', sentAt);
    shard.promotions.bequeath(key, sentAt);
    return confirmed(leader, undefined);
  },
  keys: ({ leader }, query) => {
    if (!(leader.runner instanceof ShardRunner)) throw moved();
    return confirmed(leader, keysIn(leader.runner, query));
  },
  labels: (asked, body) => {
    const { leader, keyed } = asked;
    const answer = (labels: Labels | null, ended: boolean) =>
      confirmed(leader, ended ? null : { type: leader.replicant.type, labels: labels ?? {} });
    const { rows } = keyed?.shard.shard ?? {};
    const head = keyed && rows?.head(keyed.key);
    rows?.assertSound();
    if (keyed && head?.status === 'live')
      return answer(head.labels, hasJustEnded(keyed.shard, keyed.key));
    return withAgent(asked, body, ({ agent: { ledger } }) =>
      answer(ledger.labels, ledger.phase === 'ended'),
    );
  },
  backupKeys: ({ leader, keyed }, { from }) =>
    confirmed(
      leader,
      keyed ? readKey(keyed.shard, keyed.key) : readKeys(owner(leader, []), String(from)),
    ),
  restoreKeys: async ({ parts, leader }, { agents, ended }) => {
    // An agent whose group has just been terminated is not to be skipped.
    await parts.views.catchUp();
    const keys = [...agents, ...ended].map(([key]) => key);
    return confirmed(leader, adoptKeys(owner(leader, keys), { agents, ended }));
  },
  wakeKeys: ({ leader }, { keys }) => confirmed(leader, activateKeys(owner(leader, keys), keys)),
  barrier: ({ leader }) => confirmed(leader, undefined),
};

const OF_AN_AGENT: Handlers<AgentRequests, Asked & { activation: Activation }> = {
  inspect: ({ leader, activation }) => confirmed(leader, detailsOf(activation)),
  letters: ({ leader, activation }) => confirmed(leader, activation.agent.ledger.letters.entries()),
  awaited: ({ activation }) => awaitedBy(activation),
  awaitedCalls: ({ activation }) => awaitedCallsOf(activation),
  confirm: ({ leader, activation: { gid, agent } }) => {
    const { epoch, index, lastEvent } = agent.ledger;
    return confirmed(leader, { gid, position: [epoch, index] as const, lastEvent });
  },
  backup: ({ session, leader, activation }, { transfer }) =>
    session.backups.begin(transfer, leader, activation, () => confirmed(leader, undefined)),
  events: ({ session, leader, activation }, { watch, after }) =>
    session.watcher(watch, leader, activation).events(Number(after)),
  mirror: ({ session, leader, activation }, { watch, position }) =>
    session.watcher(watch, leader, activation).mirror(position),
};

export function answerAsLeader(
  parts: RequestParts,
  session: Session,
  op: string,
  body: Addressed,
): unknown {
  if (!Object.hasOwn(OF_A_GROUP, op) && !Object.hasOwn(OF_AN_AGENT, op))
    throw new DarxError('UNSUPPORTED', `This server knows no request "${op}".`);
  const { group, key } = splitGid(String(body.gid));
  const leader = parts.groups.get(group)?.leader;
  const shard = leader && key !== undefined ? shardFor(leader, key) : undefined;
  if (!leader || (key !== undefined && !shard)) throw moved();
  const asked = {
    parts,
    session,
    leader,
    keyed: shard && key !== undefined ? { shard, key } : undefined,
  };
  if (Object.hasOwn(OF_A_GROUP, op))
    return OF_A_GROUP[op as keyof GroupRequests](asked, body as never);
  return withAgent(asked, body, (activation) =>
    OF_AN_AGENT[op as keyof AgentRequests]({ ...asked, activation }, body as never),
  );
}

/** Throws unless the leader runs the shard that owns all these keys. */
function owner(leader: Leader, keys: string[]): ShardRunner {
  const { runner, stopped } = leader;
  if (!stopped && runner instanceof ShardRunner && keys.every((key) => shardFor(leader, key)))
    return runner;
  throw moved();
}

/** Calls `use` at once with the agent that the request is for, or rejects. */
function withAgent<T>(
  { leader, keyed }: Asked,
  { start, life }: Addressed,
  use: (activation: Activation) => T,
): T | Promise<never> {
  const { runner, replicant } = leader;
  const found = keyed ? keyed.shard.reach(keyed.key, start === true) : runner;
  // A deposed leader may only have missed the agent's start.
  const refuse = (error: DarxError): Promise<never> =>
    confirmed(leader, undefined).then(() => Promise.reject(error));
  if ('kind' in found) {
    if (found.kind === 'absent') return refuse(noSuchKey(replicant.type, keyed?.key ?? ''));
    if (found.kind === 'failed') return refuse(found.error);
    throw found.kind === 'blocked' ? new DarxError('UNAVAILABLE', found.reason) : moved();
  }
  if (!('agent' in found)) throw notAnAgent(replicant.name);
  const activation = found as Activation;
  if (life === undefined || life === activation.gid) return use(activation);
  return refuse(
    new DarxError('UNKNOWN_AGENT', `Agent "${activation.agent.name}" has been terminated.`),
  );
}

/** The client asks again until it reaches the new group, where there is nothing left to do. */
function promote(asked: Asked, body: Addressed): void | Promise<void> {
  const { keyed } = asked;
  if (!keyed) return undefined;
  return withAgent(asked, body, ({ agent }) => {
    keyed.shard.promotions.begin(keyed.key);
    const text = `Agent "${agent.name}" is moving to a group of its own, for which it needs the name service.`;
    throw new DarxError('UNAVAILABLE', text);
  });
}
