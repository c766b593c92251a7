/**
 * One replicant on disk: a snapshot and the log since, in a space named after its group.
 * This is a stored format.
 *
 *     meta        the packed {@link Meta}
 *     view        the packed [revision, view], as last seen
 *     s<g>.<n>    chunk n of the snapshot of generation g
 *     l<i>        the packed entries from index i on
 *
 * A new snapshot is written beside the old one, and counts only once `meta` names it.
 */
import type { Agent, AgentServices } from '../../agent/agent.js';
import type { Entry } from '../../agent/ledger/entry.js';
import { SnapshotBuilder, SnapshotReader } from '../../agent/snapshot.js';
import { invariant } from '../../base/assert.js';
import { pack, unpack } from '../../base/pack.js';
import { Queue } from '../../base/queue.js';
import type { Store, StoredSpace } from '../../storage/store.js';
import type { DarxMessage } from '../strategy/replicant-info.js';
import { decodeView, encodeView } from '../view/view-format.js';
import type { View } from '../view/view.js';

export interface Meta {
  name: string;
  type: string;
  rid: string;
  /** Feeds of older epochs are refused. */
  promised: number;
  snapshot: [generation: number, chunks: number] | null;
}

interface Draft {
  generation: number;
  chunks: number;
  bytes: number;
  reader?: SnapshotReader;
}

/** A busy agent is compacted no more often than this, unless its log grows very long. */
const COMPACTION_PAUSE_MS = 250;
const VERY_LONG = 64;

export class ReplicantStore {
  private logs = new Queue<{ firstIndex: number; weight: number }>();
  private logBytes = 0;
  private snapshotBytes = 0;
  private compactedAt = -Infinity;
  private draft: Draft | undefined;

  constructor(
    private readonly services: AgentServices,
    private readonly store: Store,
    private readonly space: string,
    readonly meta: Meta,
  ) {}

  /** Throws if the rows do not add up to a replicant. */
  static load(
    services: AgentServices,
    store: Store,
    { space, rows }: StoredSpace,
  ): { storage: ReplicantStore; agent: Agent | undefined; view: View | undefined } {
    const unread = new Map(rows);
    const take = (key: string): Uint8Array => {
      const row = rows.get(key);
      if (!row || !unread.delete(key)) throw new Error(`the row ${key} is missing`);
      return row;
    };
    const meta = unpack<Meta>(take('meta'));
    const storage = new ReplicantStore(services, store, space, meta);
    const [revision = 0, view] = rows.has('view') ? unpack<[number, Uint8Array]>(take('view')) : [];
    let agent: Agent | undefined;
    if (meta.snapshot) {
      const builder = new SnapshotBuilder(services, meta.name, meta.type);
      const [generation, chunks] = meta.snapshot;
      for (let n = 0; n < chunks; n++) {
        const chunk = take(`s${generation}.${n}`);
        storage.snapshotBytes += chunk.length;
        builder.add(chunk);
      }
      agent = builder.finish();
      while (rows.has(`l${agent.ledger.index + 1}`)) {
        const first = agent.ledger.index + 1;
        const bytes = take(`l${first}`);
        storage.count(first, bytes.length);
        for (const entry of unpack<Entry[]>(bytes)) agent.apply(entry);
      }
    }
    if ([...unread.keys()].some((key) => key[0] === 'l')) throw new Error('its log has a gap');
    // What is left is a snapshot that was never finished.
    for (const key of unread.keys()) store.remove(space, key);
    return { storage, agent, view: view && decodeView(view, revision) };
  }

  saveMeta(): void {
    if (this.store.durable) this.store.put(this.space, 'meta', pack(this.meta));
  }

  saveView(view: View): void {
    if (!this.store.durable) return;
    this.store.put(this.space, 'view', pack([view.revision, encodeView(view)]));
  }

  /** `agent` has applied exactly the entries up to the batch's last. */
  append(batch: DarxMessage, agent: Agent): void {
    if (!this.store.durable) return;
    this.store.put(this.space, `l${batch.firstIndex}`, batch.changes);
    this.count(batch.firstIndex, batch.changes.length);
    const { clock, limits } = this.services.env;
    if (this.draft || this.logBytes < Math.max(2 * this.snapshotBytes, limits.compactionBytes)) {
      return;
    }
    const rested = clock.monotonic() - this.compactedAt >= COMPACTION_PAUSE_MS;
    if (!rested && this.logBytes < VERY_LONG * limits.compactionBytes) return;
    this.compactedAt = clock.monotonic();
    this.beginSnapshot();
    const draft = this.openDraft;
    draft.reader = new SnapshotReader(agent);
    this.compact(draft, draft.reader);
  }

  beginSnapshot(): void {
    this.abandonSnapshot();
    const [generation = 0] = this.meta.snapshot ?? [];
    this.draft = { generation: generation + 1, chunks: 0, bytes: 0 };
  }

  addChunk(chunk: Uint8Array): void {
    const draft = this.openDraft;
    this.store.put(this.space, `s${draft.generation}.${draft.chunks++}`, chunk);
    draft.bytes += chunk.length;
  }

  /** Switches to the new snapshot, which replaces the log up to `index`. */
  finishSnapshot(index: number): void {
    const draft = this.openDraft;
    this.draft = undefined;
    if (this.meta.snapshot) this.removeChunks(...this.meta.snapshot);
    this.removeLogs(index);
    this.meta.snapshot = [draft.generation, draft.chunks];
    this.snapshotBytes = draft.bytes;
    this.saveMeta();
  }

  abandonSnapshot(): void {
    if (!this.draft) return;
    this.draft.reader?.close();
    this.removeChunks(this.draft.generation, this.draft.chunks);
    this.draft = undefined;
  }

  erase(): void {
    this.abandonSnapshot();
    if (this.meta.snapshot) this.removeChunks(...this.meta.snapshot);
    this.removeLogs(Infinity);
    this.store.remove(this.space, 'view');
    this.store.remove(this.space, 'meta');
  }

  private get openDraft(): Draft {
    invariant(this.draft, 'a snapshot is begun before it is written');
    return this.draft;
  }

  /** Writes about one chunk for each disk commit, so that the agent keeps serving. */
  private compact(draft: Draft, reader: SnapshotReader): void {
    if (this.draft !== draft) return;
    const { chunkBytes } = this.services.env.limits;
    for (const enough = draft.bytes + chunkBytes; draft.bytes < enough;) {
      const chunk = reader.next(chunkBytes);
      if (!chunk) {
        reader.close();
        return this.finishSnapshot(reader.index);
      }
      this.addChunk(chunk);
    }
    this.store.afterSync(() => this.compact(draft, reader));
  }

  private count(firstIndex: number, bytes: number): void {
    // A row costs more than its bytes, on disk and at a restart.
    const weight = bytes + 64;
    this.logs.push({ firstIndex, weight });
    this.logBytes += weight;
  }

  private removeChunks(generation: number, chunks: number): void {
    for (let n = 0; n < chunks; n++) this.store.remove(this.space, `s${generation}.${n}`);
  }

  private removeLogs(index: number): void {
    for (let row = this.logs.at(0); row && row.firstIndex <= index; row = this.logs.at(0)) {
      this.logs.shift();
      this.store.remove(this.space, `l${row.firstIndex}`);
      this.logBytes -= row.weight;
    }
  }
}
