/**
 * A shard's side of backups and restores. Both work on its rows, a page at a time, and wake nobody.
 * A restore stores each agent dormant under its key, and a second pass lets them run.
 */
import type { Agent } from '../../agent/agent.js';
import { checkLabels } from '../../agent/api/keys.js';
import {
  buildAgent,
  decodeRecord,
  encodeRecord,
  type KeyRecord,
} from '../../agent/shard/key-record.js';
import { copyAdmission } from '../../agent/room.js';
import { keyAfter } from '../../agent/shard/key-search.js';
import { ShardOp, type DueAt } from '../../agent/shard/shard-entry.js';
import { chunksOf } from '../../agent/snapshot.js';
import { hasCode, messageOf } from '../../base/assert.js';
import { checkCount, checkName } from '../../base/check.js';
import { DarxError } from '../../base/errors.js';
import { randomId } from '../../base/random.js';
import type { GroupRequests, KeyedPage, KeyedRecord } from '../../client/protocol.js';
import type { ShardRunner } from '../../replication/runner/shard-runner.js';

/** Small enough that the shard keeps serving while a page is made or taken in. */
const KEYS_IN_A_PAGE = 256;
const BYTES_IN_A_PAGE = 256 * 1024;

type Reading = GroupRequests['backupKeys'][1];

/** The records from a key on. They may leave the server once all that the leader holds is committed. */
export function readKeys(runner: ShardRunner, from: string): Reading {
  const { rows } = runner.shard;
  runner.leader.seal();
  const reading = emptyReading(runner);
  let bytes = 0;
  for (const [key, head] of rows.heads(from, KEYS_IN_A_PAGE)) {
    const record = head.spilled > 0 ? rows.record(key) : head;
    if (record) add(reading, key, record);
    reading.next = keyAfter(key);
    bytes += head.bytes;
    if (bytes >= BYTES_IN_A_PAGE) break;
  }
  rows.assertSound();
  return reading;
}

/** As `readKeys`, for one agent. Throws UNAVAILABLE if it may have a group of its own. */
export function readKey(runner: ShardRunner, key: string): Reading {
  const record = runner.shard.rows.record(key);
  const reading = emptyReading(runner);
  if (record) add(reading, key, record);
  runner.shard.rows.assertSound();
  if (reading.page.agents.length === 0 && mayHaveGroup(runner, key)) throw unsettled(runner, key);
  return reading;
}

/** Stores the agents whose keys are free. Returns the keys that wait to be woken, by now or from before. */
export function adoptKeys(
  runner: ShardRunner,
  { agents, ended }: Pick<KeyedPage, 'agents' | 'ended'>,
): string[] {
  const { shard, services, leader, scanner } = runner;
  const free = agents.filter(([key]) => isFree(runner, key)).map((one) => descend(runner, one));
  const tombstones = ended
    .filter(([key]) => !shard.rows.head(key) && !mayHaveGroup(runner, key))
    .map((one) => descend(runner, one));
  shard.rows.assertSound();
  for (const { key, agent, dueAt } of free) {
    const chunks = chunksOf(agent);
    const bytes = chunks.reduce((sum, chunk) => sum + chunk.length, key.length);
    runner.evict(key);
    leader.append([ShardOp.Image, key, 'dormant', chunks, dueAt, agent.ledger.labels], bytes);
  }
  // A restored sender may repeat a message that one of these has handled.
  const retriedUntil = leader.scope.now() + services.env.limits.callTimeoutMs;
  for (const { key, agent, dueAt: keptUntil } of tombstones) {
    const dueAt = Math.max(retriedUntil, keptUntil ?? 0);
    leader.append([ShardOp.Image, key, 'ended', chunksOf(agent), dueAt, null], key.length);
    scanner.note(key, dueAt);
  }
  return agents.map(([key]) => key).filter((key) => shard.rows.head(key)?.status === 'dormant');
}

/** Lets restored agents run. Those without work stay asleep. */
export function activateKeys({ shard, leader, scanner }: ShardRunner, keys: string[]): void {
  for (const key of keys) {
    const head = shard.rows.head(key);
    if (head?.status !== 'dormant') continue;
    const { dueAt } = head;
    leader.append([ShardOp.Mark, key, 'live', dueAt], key.length);
    scanner.note(key, dueAt);
  }
  shard.rows.assertSound();
}

function emptyReading({ shard: { name, typeName, ledger } }: ShardRunner): Reading {
  const page = { shard: name, type: typeName, version: ledger.version, agents: [], ended: [] };
  return { page, elsewhere: [], next: null, total: ledger.header.agents };
}

/** An agent that is leaving is frozen, so its record is still all of it. */
function add({ page, elsewhere }: Reading, key: string, record: KeyRecord): void {
  if (record.status === 'moving' || record.status === 'moved') elsewhere.push(key);
  else (record.status === 'ended' ? page.ended : page.agents).push([key, encodeRecord(record)]);
}

function mayHaveGroup({ shard, promotions }: ShardRunner, key: string): boolean {
  const status = shard.rows.head(key)?.status;
  if (status === 'moved') promotions.checkMoved(key);
  return (
    status === 'moved' || status === 'moving' || promotions.mayBeNamed(`${shard.typeName}/${key}`)
  );
}

/** Throws UNAVAILABLE while the name service has yet to say. */
function isFree(runner: ShardRunner, key: string): boolean {
  const { shard, services } = runner;
  const status = shard.rows.head(key)?.status;
  if (status && status !== 'ended' && status !== 'moved') return false;
  if (services.views.get(`${shard.typeName}/${key}`)) return false;
  if (mayHaveGroup(runner, key)) throw unsettled(runner, key);
  return true;
}

/** Makes a new incarnation of the agent in a record. */
function descend(
  { services, shard, leader }: ShardRunner,
  [key, bytes]: KeyedRecord,
): { key: string; agent: Agent; dueAt: DueAt } {
  let agent: Agent;
  let dueAt: DueAt;
  try {
    const record = decodeRecord(bytes);
    const admit = copyAdmission({ services, name: `${shard.typeName}/${key}` });
    ({ agent } = buildAgent(services, shard.typeName, key, record, admit));
    const { ledger } = agent;
    ledger.descendFrom(checkName("An incarnation's id", ledger.life ?? ''));
    ledger.labels &&= checkLabels(ledger.labels);
    dueAt = record.dueAt === null ? null : checkCount('Its due time', record.dueAt, 0);
  } catch (error) {
    if (hasCode(error, 'LIMIT_EXCEEDED')) throw error;
    throw new DarxError('INVALID_ARGUMENT', `That is no agent's record: ${messageOf(error)}`);
  }
  if (agent.ledger.version > shard.ledger.version) {
    const text = `The leader of "${shard.name}" lacks version ${agent.ledger.version} of ${shard.typeName}.`;
    throw new DarxError('UNAVAILABLE', text);
  }
  // The epochs of its former shard mean nothing in this one.
  Object.assign(agent.ledger, { epoch: leader.epoch, rollback: null });
  agent.ledger.life = randomId(services.env.random);
  return { key, agent, dueAt };
}

function unsettled({ shard }: ShardRunner, key: string): DarxError {
  const text = `Agent "${shard.typeName}/${key}" may have a group of its own, and the name service has yet to say.`;
  return new DarxError('UNAVAILABLE', text);
}
