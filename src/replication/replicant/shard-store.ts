/**
 * A shard on disk: the table `<gid>.<random>` that `meta` names. It needs no log, since each batch
 * is written to the rows. A whole snapshot fills a new table, which counts once `meta` names it.
 */
import { ShardBuilder } from '../../agent/shard/shard-snapshot.js';
import type { ShardHeader } from '../../agent/shard/shard-ledger.js';
import { Shard } from '../../agent/shard/shard.js';
import { randomId } from '../../base/random.js';
import { ReplicantStore, type ChunkSink } from './replicant-store.js';

export function gidOfTable(table: string): string {
  return table.slice(0, table.lastIndexOf('.'));
}

export class ShardStore extends ReplicantStore {
  load(): Shard | undefined {
    const { table } = this.meta;
    return table === undefined ? undefined : this.open(table);
  }

  append(_batch: unknown, shard: Shard): void {
    shard.ledger.flush();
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
    if (this.meta.table !== undefined) this.store.dropTable(this.meta.table);
  }

  private open(table: string, header?: ShardHeader): Shard {
    const { name, type } = this.meta;
    return new Shard(this.services, name, type, this.store.table(table), header);
  }
}
