/**
 * One replicant's copy of a shard. Its agents are rows. A passive backup never builds one, and an
 * active backup builds those whose turns it replays, and keeps them for a while.
 */
import { hasCode, invariant } from '../../base/assert.js';
import type { Table } from '../../storage/store.js';
import type { Agent, AgentServices } from '../agent.js';
import type { TaskType } from '../api/task-type.js';
import { OP, Op } from '../ledger/entry.js';
import { copyAdmission, hasRoomFor } from '../room.js';
import { replay, type Replayed } from '../turn/replay.js';
import type { Sleeper } from './awake-set.js';
import { buildAgent } from './key-record.js';
import {
  KeyedEntryField,
  ShardOp,
  type KeyedEntry,
  type KeyedReplay,
  type ShardEntry,
} from './shard-entry.js';
import { ShardLedger, type ShardHeader } from './shard-ledger.js';
import { ShardRows } from './shard-rows.js';

interface Built extends Sleeper {
  readonly agent: Agent;
}

export class Shard {
  readonly ledger: ShardLedger;
  /** Undefined on a server without the code, which can hold the agents but not run them. */
  readonly type: TaskType | undefined;
  private readonly built = new Map<string, Built>();

  /** Without a header, it is read from the table. */
  constructor(
    readonly services: AgentServices,
    readonly name: string,
    readonly typeName: string,
    table: Table,
    header?: ShardHeader,
  ) {
    const rows = new ShardRows(table);
    const { catchUpEntries } = services.env.limits;
    this.ledger = new ShardLedger(rows, header ?? rows.readHeader(), catchUpEntries);
    this.type = services.types.get(typeName);
  }

  get rows(): ShardRows {
    return this.ledger.rows;
  }

  /** The agent or tombstone under a key, built anew from its rows. It throws if an agent has no room. */
  build(key: string): Agent | undefined {
    const record = this.rows.record(key);
    if (!record) return undefined;
    const { services, typeName } = this;
    const lives = record.status === 'live' || record.status === 'leaving';
    const admit = lives ? copyAdmission({ services, name: `${typeName}/${key}` }) : undefined;
    return buildAgent(services, typeName, key, record, admit).agent;
  }

  apply(entry: ShardEntry): void {
    // The rows come first, since an agent may change what it keeps of an entry.
    this.ledger.apply(entry);
    if (this.built.size === 0) return;
    if (entry[OP] === ShardOp.Keyed) {
      const [, key, own] = entry;
      const agent = this.built.get(key)?.agent;
      if (agent && hasRoomFor(agent, [own])) agent.apply(own);
      else this.forget(key);
    } else if (
      entry[OP] === ShardOp.Image ||
      entry[OP] === ShardOp.Mark ||
      entry[OP] === ShardOp.Remove
    )
      this.forget(entry[KeyedEntryField.key]);
  }

  /** As `replay` of an agent. */
  replay(
    [, key, turn, dueAt]: KeyedReplay,
    later: (result: Replayed<KeyedEntry>) => void,
  ): Replayed<KeyedEntry> | undefined {
    const agent = this.agentFor(key);
    if (!agent) return 'unable';
    const keep = (result: Replayed): Replayed<KeyedEntry> => {
      if (typeof result === 'string') return result;
      const entry: KeyedEntry = [ShardOp.Keyed, key, result, dueAt];
      this.ledger.apply(entry);
      return entry;
    };
    const result = replay(agent, turn, (ended) => later(keep(ended)));
    return result && keep(result);
  }

  /** Drops the agents that it has built, and any replay that is under way. */
  release(): void {
    for (const key of this.built.keys()) this.forget(key);
  }

  /** The entry that makes it this code's, if the code is newer. */
  migration(): ShardEntry | undefined {
    invariant(this.type, 'only a server with the code leads');
    const { version } = this.type;
    return version > this.ledger.version ? [Op.Migrate, null, version] : undefined;
  }

  private agentFor(key: string): Agent | undefined {
    const { awake, env } = this.services;
    let built = this.built.get(key);
    if (!built) {
      awake.makeRoom();
      const agent = this.buildIfRoom(key);
      if (!agent) return undefined;
      const trySleep = (): boolean => {
        if (agent.turn) return false;
        this.forget(key);
        return true;
      };
      built = { agent, bytes: this.rows.head(key)?.bytes ?? 0, used: true, usedAt: 0, trySleep };
      this.built.set(key, built);
      awake.add(built, env.limits.sleepAfterMs);
    }
    built.used = true;
    built.usedAt = env.clock.monotonic();
    return built.agent;
  }

  private buildIfRoom(key: string): Agent | undefined {
    try {
      return this.build(key);
    } catch (error) {
      if (hasCode(error, 'LIMIT_EXCEEDED')) return undefined;
      throw error;
    }
  }

  private forget(key: string): void {
    const built = this.built.get(key);
    if (!built) return;
    built.agent.turn?.abandon();
    this.built.delete(key);
    this.services.awake.delete(built);
  }
}
