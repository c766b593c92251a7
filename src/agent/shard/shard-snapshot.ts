/**
 * A shard as a run of chunks: all of its records, or for a replicant that has most of them, those
 * that changed. The records are read as they are sent. One that is about to change is read first, so
 * the snapshot stands at one entry however long it takes.
 */
import { DarxError } from '../../base/errors.js';
import { pack, unpack } from '../../base/pack.js';
import { Queue } from '../../base/queue.js';
import { compareKeys } from '../../storage/store.js';
import { decodeRecord, encodeRecord } from './key-record.js';
import type { ShardHeader } from './shard-ledger.js';
import type { Shard } from './shard.js';

/** A key with its packed record, or with null if the shard has none. */
type Item = [key: string, record: Uint8Array | null];

/** The first chunk. `since` is set if the others hold only the keys that changed after that entry. */
type Opening = { header: ShardHeader; since: number | null };

/** The keys that differ between two replicants, whose histories are the same up to `since`. */
export interface Difference {
  since: number;
  keys: Set<string>;
}

const PAGE = 256;

/** To be made between two batches. */
export class ShardReader {
  readonly index: number;
  private opening: Uint8Array | undefined;
  private readonly ready = new Queue<Item>();
  /** For a whole snapshot: the first key that is still to be read, and the later ones that have been. */
  private cursor: string | undefined;
  private readonly taken = new Set<string>();
  /** For a difference: the keys that are still to be read. */
  private readonly unread: Set<string>;

  constructor(
    private readonly shard: Shard,
    difference?: Difference,
  ) {
    const { header } = shard.ledger;
    this.index = header.index;
    this.opening = pack({ header, since: difference?.since ?? null } satisfies Opening);
    this.unread = new Set(difference?.keys);
    this.cursor = difference ? undefined : '';
    shard.rows.readers.add(this);
  }

  /** Undefined at the end. Throws if the table is damaged. */
  next(maxBytes: number): Uint8Array | undefined {
    const { opening } = this;
    this.opening = undefined;
    if (opening) return opening;
    const items: Item[] = [];
    for (let bytes = 0; bytes < maxBytes;) {
      while (this.ready.length === 0 && (this.cursor !== undefined || this.unread.size > 0))
        this.readMore();
      const item = this.ready.shift();
      if (!item) break;
      const [key, record] = item;
      items.push(item);
      bytes += key.length + (record?.length ?? 0);
    }
    this.shard.rows.assertSound();
    return items.length > 0 ? pack(items) : undefined;
  }

  preserve(key: string): void {
    if (this.unread.delete(key)) return this.read(key);
    if (this.cursor === undefined || compareKeys(key, this.cursor) < 0 || this.taken.has(key))
      return;
    this.taken.add(key);
    this.read(key);
  }

  close(): void {
    this.shard.rows.readers.delete(this);
  }

  private readMore(): void {
    if (this.cursor === undefined) {
      const keys = this.unread.values();
      for (let n = PAGE, next = keys.next(); n > 0 && !next.done; n--, next = keys.next())
        this.preserve(next.value);
      return;
    }
    const page = this.shard.rows.heads(this.cursor, PAGE);
    let bytes = 0;
    for (const [key, head] of page) {
      this.cursor = `${key}\0`;
      if (this.taken.delete(key)) continue;
      if (head.spilled > 0) this.read(key);
      else this.ready.push([key, encodeRecord(head)]);
      bytes += head.bytes;
      if (bytes > this.shard.services.env.limits.feedBytes) return;
    }
    if (page.length < PAGE) this.cursor = undefined;
  }

  private read(key: string): void {
    const record = this.shard.rows.storedRecord(key);
    this.ready.push([key, record ? encodeRecord(record) : null]);
  }
}

/** The first and only chunk of an empty shard. */
export function blankChunk(header: ShardHeader): Uint8Array {
  return pack({ header, since: null } satisfies Opening);
}

/**
 * Takes the chunks in. A whole snapshot goes to a new table as it comes. A difference waits in
 * memory and is written at once, so that a crash leaves the old copy or the new, and never a mix.
 */
export class ShardBuilder {
  private target: { shard: Shard; header: ShardHeader; since: number | null } | undefined;
  private readonly changed: Item[] = [];

  constructor(
    private readonly old: Shard | undefined,
    /** Makes a shard with an empty table. */
    private readonly create: (header: ShardHeader) => Shard,
  ) {}

  add(chunk: Uint8Array): void {
    if (!this.target) {
      const { header, since } = unpack<Opening>(chunk);
      const shard = since === null ? this.create(header) : this.old;
      if (!shard) throw new DarxError('PROTOCOL', 'Changes came for a shard that is not here.');
      this.target = { shard, header, since };
    } else if (this.target.since === null) store(this.target.shard, unpack<Item[]>(chunk));
    else for (const item of unpack<Item[]>(chunk)) this.changed.push(item);
  }

  finish(): Shard {
    if (!this.target) throw new DarxError('PROTOCOL', 'The snapshot of a shard is empty.');
    const { shard, header, since } = this.target;
    const { ledger, rows } = shard;
    rows.settle();
    store(shard, this.changed);
    const keys = this.changed.map(([key]) => key);
    // Its own list of changed keys goes on, since it may have to bring another up to date.
    if (since !== null) rows.logChanges(header.index, keys);
    const changesFrom = since === null ? header.index : ledger.header.changesFrom;
    ledger.header = { ...header, changesFrom };
    rows.writeHeader(ledger.header);
    rows.assertSound();
    return shard;
  }
}

function store({ rows }: Shard, items: Item[]): void {
  for (const [key, record] of items) rows.replace(key, record ? decodeRecord(record) : undefined);
  rows.flush();
}
