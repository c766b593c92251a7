/**
 * An agent on disk: a snapshot and the log since. This is a stored format.
 *
 *     s<g>.<n>    chunk n of the snapshot of generation g
 *     l<i>        the packed entries from index i on
 *
 * A new snapshot is written beside the old one, and counts only once `meta` names it.
 */
import type { Agent } from '../../agent/agent.js';
import type { Entry } from '../../agent/ledger/entry.js';
import { copyAdmission } from '../../agent/room.js';
import { SnapshotBuilder, SnapshotReader } from '../../agent/snapshot.js';
import { invariant } from '../../base/assert.js';
import { unpack } from '../../base/pack.js';
import { Queue } from '../../base/queue.js';
import type { DarxMessage } from '../strategy/replicant-info.js';
import { ReplicantStore, type ChunkSink } from './replicant-store.js';

interface Draft {
  generation: number;
  chunks: number;
  bytes: number;
  reader?: SnapshotReader;
}

/** A busy agent is compacted no more often than this, unless its log grows very long. */
const COMPACTION_PAUSE_MS = 250;
const VERY_LONG = 64;

export class AgentStore extends ReplicantStore {
  private logs = new Queue<{ firstIndex: number; weight: number }>();
  private logBytes = 0;
  private snapshotBytes = 0;
  private compactedAt = -Infinity;
  private draft: Draft | undefined;

  load(unread: Map<string, Uint8Array>): Agent | undefined {
    const { services, meta } = this;
    const take = (key: string): Uint8Array => {
      const row = unread.get(key);
      if (!row) throw new Error(`the row ${key} is missing`);
      unread.delete(key);
      return row;
    };
    let agent: Agent | undefined;
    if (meta.snapshot) {
      const builder = new SnapshotBuilder(services, meta.name, meta.type);
      const [generation, chunks] = meta.snapshot;
      for (let n = 0; n < chunks; n++) {
        const chunk = take(`s${generation}.${n}`);
        this.snapshotBytes += chunk.length;
        builder.add(chunk);
      }
      agent = builder.finish();
      while (unread.has(`l${agent.ledger.index + 1}`)) {
        const first = agent.ledger.index + 1;
        const bytes = take(`l${first}`);
        this.count(first, bytes.length);
        for (const entry of unpack<Entry[]>(bytes)) agent.apply(entry);
      }
    }
    if ([...unread.keys()].some((key) => key.startsWith('l'))) throw new Error('its log has a gap');
    // What is left is a snapshot that was never finished.
    for (const key of unread.keys()) this.store.remove(this.space, key);
    return agent;
  }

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

  receive(_old: unknown, built?: Agent): ChunkSink {
    const { services } = this;
    const { name, type } = this.meta;
    const builder = built
      ? { add() {}, finish: () => built }
      : new SnapshotBuilder(services, name, type, copyAdmission({ services, name }));
    this.beginSnapshot();
    return {
      add: (chunk) => {
        builder.add(chunk);
        this.addChunk(chunk);
      },
      finish: () => {
        const agent = builder.finish();
        this.finishSnapshot(Infinity);
        return agent;
      },
      abandon: () => this.abandonSnapshot(),
    };
  }

  override erase(): void {
    this.abandonSnapshot();
    if (this.meta.snapshot) this.removeChunks(...this.meta.snapshot);
    this.removeLogs(Infinity);
    super.erase();
  }

  private beginSnapshot(): void {
    this.abandonSnapshot();
    const [generation = 0] = this.meta.snapshot ?? [];
    this.draft = { generation: generation + 1, chunks: 0, bytes: 0 };
  }

  private addChunk(chunk: Uint8Array): void {
    const draft = this.openDraft;
    this.store.put(this.space, `s${draft.generation}.${draft.chunks++}`, chunk);
    draft.bytes += chunk.length;
  }

  /** Switches to the new snapshot, which replaces the log up to `index`. */
  private finishSnapshot(index: number): void {
    const draft = this.openDraft;
    this.draft = undefined;
    if (this.meta.snapshot) this.removeChunks(...this.meta.snapshot);
    this.removeLogs(index);
    this.meta.snapshot = [draft.generation, draft.chunks];
    this.snapshotBytes = draft.bytes;
    this.saveMeta();
  }

  private abandonSnapshot(): void {
    if (!this.draft) return;
    this.draft.reader?.close();
    this.removeChunks(this.draft.generation, this.draft.chunks);
    this.draft = undefined;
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
