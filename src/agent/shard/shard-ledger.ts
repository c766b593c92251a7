/** All that is replicated about a shard: its header and its rows. It changes only by entries. */
import { DarxError } from '../../base/errors.js';
import { pack } from '../../base/pack.js';
import { OP, Op, outputsOf, type RollbackNote } from '../ledger/entry.js';
import { recordOf } from './key-record.js';
import { KeyedEntryField, ShardOp, type ShardEntry } from './shard-entry.js';
import type { ShardRows } from './shard-rows.js';

/** An epoch, and the index of its first entry. */
export type EpochStart = [epoch: number, firstIndex: number];

/** This is a stored format. */
export interface ShardHeader {
  epoch: number;
  index: number;
  /** The newest `static version` that has led it. Each agent migrates when it next wakes. */
  version: number;
  rollback: [epoch: number, index: number, ...RollbackNote] | null;
  /** The latest epoch that began with a leader's fall. */
  fallEpoch: number;
  /** A message for an unknown key that was sent by then may be a retry, for an agent that has ended. */
  watermark: number;
  /** The latest time, by any leader's clock, at which one of its agents had a timer. */
  time?: number;
  /** How many agents live in it. */
  agents: number;
  /** The latest epochs, from which two replicants can tell where their histories part. */
  epochs: EpochStart[];
  /** The rows name every key that has changed after this entry. */
  changesFrom: number;
}

const KEPT_EPOCHS = 16;
const TRIMMED_AT_ONCE = 512;
const PAGE = 256;

export function blankHeader(version: number): ShardHeader {
  const epochs: EpochStart[] = [[0, 0]];
  const counts = { epoch: 0, index: 0, fallEpoch: 0, watermark: 0, agents: 0, changesFrom: 0 };
  return { ...counts, version, rollback: null, epochs };
}

export class ShardLedger {
  /** Only its agents can be. */
  readonly suspended = false;

  constructor(
    readonly rows: ShardRows,
    public header: ShardHeader,
    /** For how many entries it remembers which keys changed. */
    private readonly keptEntries: number,
  ) {}

  get epoch(): number {
    return this.header.epoch;
  }

  get index(): number {
    return this.header.index;
  }

  get version(): number {
    return this.header.version;
  }

  get rollback(): ShardHeader['rollback'] {
    return this.header.rollback;
  }

  apply(entry: ShardEntry): void {
    const { header, rows } = this;
    header.index++;
    switch (entry[OP]) {
      case ShardOp.Keyed: {
        const own = entry[KeyedEntryField.entry];
        const dueAt = entry[KeyedEntryField.dueAt];
        return rows.append(entry[KeyedEntryField.key], pack(own), dueAt, outputsOf(own)?.labels);
      }
      case ShardOp.Image: {
        const [, key, status, chunks, dueAt, labels] = entry;
        return rows.replace(key, recordOf(status, chunks, dueAt, labels));
      }
      case ShardOp.Mark: {
        const [, key, status, dueAt] = entry;
        return rows.mark(key, status, dueAt);
      }
      case ShardOp.Remove: {
        const [, key, sentAt] = entry;
        header.watermark = Math.max(header.watermark, sentAt);
        return rows.replace(key, undefined);
      }
      case ShardOp.Time:
        [, header.time] = entry;
        return;
      case Op.Epoch: {
        const [, epoch, rollback, planned] = entry;
        header.epoch = epoch;
        header.epochs = [...header.epochs.slice(1 - KEPT_EPOCHS), [epoch, header.index]];
        if (!planned) header.fallEpoch = epoch;
        if (rollback) header.rollback = [epoch, header.index - 1, ...rollback];
        return;
      }
      case Op.Migrate:
        [, , header.version] = entry;
        return;
      case Op.Barrier:
        return;
      default:
        throw new DarxError('INCOMPATIBLE', 'An entry is from a newer darx. Upgrade this server.');
    }
  }

  /** Writes all that the entries since the last call have changed. */
  flush(): void {
    const { header, rows } = this;
    header.agents += rows.flush(header.index);
    const oldest = header.index - this.keptEntries;
    if (oldest - header.changesFrom > Math.min(TRIMMED_AT_ONCE, this.keptEntries)) {
      header.changesFrom = rows.trimChanges(oldest, TRIMMED_AT_ONCE) ?? oldest;
    }
    rows.writeHeader(header);
  }

  /** The last entry that it shares with a replicant that has these epochs and ends at `index`. */
  commonIndex(epochs: readonly EpochStart[], index: number): number | undefined {
    const own = this.header.epochs;
    for (const [epoch] of own.toReversed()) {
      if (epochs.some(([other]) => other === epoch))
        return Math.min(endOf(epoch, own, this.index), endOf(epoch, epochs, index));
    }
    return undefined;
  }

  /** The keys that have changed after an entry, unless it cannot tell or they are more than `most`. */
  changedAfter(index: number, most: number): Set<string> | undefined {
    if (index < this.header.changesFrom) return undefined;
    this.rows.settle();
    const changed = new Set<string>();
    for (let after = index, more = true; more;) {
      const page = this.rows.changesAfter(after, PAGE);
      for (const [lastIndex, keys] of page) {
        for (const key of keys) changed.add(key);
        after = lastIndex;
      }
      if (changed.size > most) return undefined;
      more = page.length === PAGE;
    }
    this.rows.assertSound();
    return changed;
  }
}

function endOf(epoch: number, epochs: readonly EpochStart[], lastIndex: number): number {
  const [, next = lastIndex + 1] = epochs.find(([other]) => other > epoch) ?? [];
  return next - 1;
}
