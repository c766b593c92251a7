/**
 * A shard on disk: the table `<gid>.<random>` that `meta` names. It needs no log, since each batch
 * is written to the table. A whole snapshot fills a new table, which counts once `meta` names it.
 */
import { ShardBuilder } from '../../agent/shard/shard-snapshot.js';
import type { ShardHeader } from '../../agent/shard/shard-ledger.js';
import { Shard } from '../../agent/shard/shard.js';
import type { Timer } from '../../base/clock.js';
import { randomId } from '../../base/random.js';
import { ReplicantStore, type ChunkSink } from './replicant-store.js';

/** A journal is emptied when it is this old, or this many times `compactionBytes`. */
const JOURNAL_MS = 10_000;
const JOURNAL_FACTOR = 96;

export function gidOfTable(table: string): string {
  return table.slice(0, table.lastIndexOf('.'));
}

export class ShardStore extends ReplicantStore {
  private settling: Timer | undefined;

  load(): Shard | undefined {
    const { table } = this.meta;
    const shard = table === undefined ? undefined : this.open(table);
    if (shard) this.boundJournal(shard);
    return shard;
  }

  append(_batch: unknown, shard: Shard): void {
    shard.ledger.flush();
    this.boundJournal(shard);
  }

  receive(old: Shard | undefined): ChunkSink {
    const { store, meta } = this;
    let draft: string | undefined;
    const builder = new ShardBuilder(old, (header) => {
      draft = `${this.space}.${randomId(this.services.env.random, 8)}`;
      return this.open(draft, header);
    });
    return {
      add: (chunk) => builder.add(chunk),
      finish: () => {
        const shard = builder.finish();
        if (draft === undefined) return shard;
        this.stopSettling();
        const former = meta.table;
        meta.table = draft;
        this.saveMeta();
        if (former !== undefined) store.dropTable(former);
        return shard;
      },
      abandon: () => {
        if (draft !== undefined) store.dropTable(draft);
      },
    };
  }

  override erase(): void {
    super.erase();
    this.stopSettling();
    if (this.meta.table !== undefined) this.store.dropTable(this.meta.table);
  }

  private boundJournal({ rows }: Shard): void {
    const { clock, limits } = this.services.env;
    const settle = (): void => {
      this.stopSettling();
      rows.settle();
    };
    if (rows.journalBytes > JOURNAL_FACTOR * limits.compactionBytes) settle();
    else if (rows.journalBytes > 0) this.settling ??= clock.after(JOURNAL_MS, settle);
  }

  private stopSettling(): void {
    this.settling?.cancel();
    this.settling = undefined;
  }

  private open(table: string, header?: ShardHeader): Shard {
    const { name, type } = this.meta;
    return new Shard(this.services, name, type, this.store.table(table), header);
  }
}
