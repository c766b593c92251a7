/**
 * All that a shard holds under one key: the chunks of the agent's snapshot, and then its entries
 * since. A backup adds an entry by appending bytes, and never builds the state. This is a stored
 * format, and that of a shard's snapshot.
 */
import { pack, unpack } from '../../base/pack.js';
import type { Agent, AgentServices } from '../agent.js';
import type { Labels } from '../api/keys.js';
import { changesOf, type Entry } from '../ledger/entry.js';
import { SnapshotBuilder } from '../snapshot.js';
import type { Admission } from '../state/tracked-state.js';
import type { DueAt, KeyStatus } from './shard-entry.js';

export interface KeyRecord {
  status: KeyStatus;
  dueAt: DueAt;
  labels: Labels | null;
  /** How many chunks and entries there are, and their size. */
  items: number;
  bytes: number;
  /** How many parts of them lie in rows of their own, before `body`. */
  spilled: number;
  /** The last of them, each packed, one after another. */
  body: Uint8Array;
}

type StoredRecord = [
  status: KeyStatus,
  dueAt: DueAt,
  labels: Labels | null,
  items: number,
  bytes: number,
  spilled: number,
  body: Uint8Array,
];

export function encodeRecord(record: KeyRecord): Uint8Array {
  const { status, dueAt, labels, items, bytes, spilled, body } = record;
  return pack([status, dueAt, labels, items, bytes, spilled, body] satisfies StoredRecord);
}

export function decodeRecord(row: Uint8Array): KeyRecord {
  const [status, dueAt, labels, items, bytes, spilled, body] = unpack<StoredRecord>(row);
  return { status, dueAt, labels, items, bytes, spilled, body };
}

export function recordOf(
  status: KeyStatus,
  chunks: Uint8Array[],
  dueAt: DueAt,
  labels: Labels | null,
): KeyRecord {
  const body = Buffer.concat(chunks.map((chunk) => pack(chunk)));
  return { status, dueAt, labels, items: chunks.length, bytes: body.length, spilled: 0, body };
}

/** Builds the agent of a record that has all its parts in `body`. */
export function buildAgent(
  services: AgentServices,
  type: string,
  key: string,
  { items, body }: KeyRecord,
  admit?: Admission,
): { agent: Agent; snapshotBytes: number } {
  // With the head of an array before them, the items are one packed value.
  const packed = Buffer.allocUnsafe(ARRAY_HEAD_BYTES + body.length);
  packed.writeUInt32BE(items, packed.writeUInt8(ARRAY_32, 0));
  packed.set(body, ARRAY_HEAD_BYTES);
  const builder = new SnapshotBuilder(services, `${type}/${key}`, type, admit);
  let agent: Agent | undefined;
  let snapshotBytes = 0;
  for (const item of unpack<(Uint8Array | Entry)[]>(packed)) {
    if (item instanceof Uint8Array) {
      builder.add(item);
      snapshotBytes += item.length;
      continue;
    }
    agent ??= builder.finish();
    const changes = changesOf(item);
    if (changes) admit?.(agent.state.footprintOf(changes), agent.state.spareBytes);
    agent.apply(item);
  }
  return { agent: agent ?? builder.finish(), snapshotBytes };
}

const ARRAY_32 = 0xdd;
const ARRAY_HEAD_BYTES = 5;
