/** What a group replicates is one agent, or a shard of many. Here is where replication tells them apart. */
import type { Agent } from './agent.js';
import { OP, REPLAY, ReplayField, type Entry, type Replay } from './ledger/entry.js';
import {
  KEYED_REPLAY,
  KeyedEntryField,
  type KeyedReplay,
  type ShardEntry,
} from './shard/shard-entry.js';
import { hasRoomFor } from './room.js';
import { ShardReader } from './shard/shard-snapshot.js';
import { Shard } from './shard/shard.js';
import { SnapshotReader } from './snapshot.js';
import { replay, type Replayed } from './turn/replay.js';

export type StateMachine = Agent | Shard;

/** A group's log holds the entries of its own kind of state machine. */
export type LogEntry = Entry | ShardEntry;
export type LogReplay = Replay | KeyedReplay;

/** A state machine as it was at one entry, chunk by chunk. */
export interface ChunkSource {
  readonly index: number;
  /** Undefined at the end. */
  next(maxBytes: number): Uint8Array | undefined;
  close(): void;
}

/** Applies an entry on a backup. */
export function applyEntry(machine: StateMachine, entry: LogEntry): void {
  (machine as { apply(entry: LogEntry): void }).apply(entry);
}

/** Whether a backup's heap can take these entries. A shard only stores them. */
export function canApply(machine: StateMachine, entries: LogEntry[]): boolean {
  return machine instanceof Shard || hasRoomFor(machine, entries as Entry[]);
}

/** Applies an entry on the leader, where a turn has already changed the state. */
export function recordEntry({ ledger }: StateMachine, entry: LogEntry): void {
  (ledger as { apply(entry: LogEntry): void }).apply(entry);
}

export function isReplay(entry: LogEntry | LogReplay): entry is LogReplay {
  return entry[OP] === REPLAY || entry[OP] === KEYED_REPLAY;
}

/** Runs a turn again on an active backup. Returns nothing if the result is to come through `later`. */
export function replayOn(
  machine: StateMachine,
  turn: LogReplay,
  later: (result: Replayed<LogEntry>) => void,
): Replayed<LogEntry> | undefined {
  if (machine instanceof Shard) return machine.replay(turn as KeyedReplay, later);
  return replay(machine, turn as Replay, later);
}

export function handlerOf(turn: LogReplay): string {
  return (turn[OP] === REPLAY ? turn : turn[KeyedEntryField.entry])[ReplayField.handler];
}

/** A backup stops taking entries. */
export function stopReplaying(machine: StateMachine): void {
  if (machine instanceof Shard) machine.release();
  else machine.turn?.abandon();
}

/** A shard's agents hear of their role as they wake and sleep. */
export function notifyBackup(machine: StateMachine): void {
  if (!(machine instanceof Shard)) machine.notify('backup');
}

export function readSnapshot(machine: StateMachine): ChunkSource {
  return machine instanceof Shard ? new ShardReader(machine) : new SnapshotReader(machine);
}
