import { OP, Op } from '../../agent/ledger/entry.js';
import {
  applyEntry,
  canApply,
  handlerOf,
  isReplay,
  notifyBackup,
  replayOn,
  stopReplaying,
  type LogEntry,
  type LogReplay,
} from '../../agent/state-machine.js';
import type { Replayed } from '../../agent/turn/replay.js';
import { hasCode } from '../../base/assert.js';
import { DarxError } from '../../base/errors.js';
import { unpack } from '../../base/pack.js';
import { Queue } from '../../base/queue.js';
import type { Link } from '../../transport/link.js';
import { tell } from '../peer-protocol.js';
import type { Replicant } from '../replicant/replicant.js';
import type { ChunkSink } from '../replicant/replicant-store.js';
import type { GroupServices } from '../group-services.js';

/** The receiving end of one feed. It applies entries as they come, and acknowledges once synced. */
export class Follower {
  private sink: ChunkSink | undefined;
  /** Entries that wait for a replay to end, or for the event loop's next tick. */
  private readonly backlog = new Queue<LogEntry | LogReplay>();
  private waiting = false;
  private closed = false;
  /** The index that the next entry to arrive must have. */
  private expected: number;

  constructor(
    private readonly services: GroupServices,
    private readonly replicant: Replicant,
    readonly link: Link,
    readonly feed: number,
    private readonly advanced: () => void,
    /** The heap cannot take what has come. The follower must then be closed. */
    private readonly starved: () => void,
  ) {
    this.expected = (replicant.machine?.ledger.index ?? NaN) + 1;
  }

  append(firstIndex: number, bytes: Uint8Array, replayed: boolean, stable: number): void {
    // After a request for repair, what was already on its way is passed over.
    if (firstIndex !== this.expected) return;
    const entries = unpack<(LogEntry | LogReplay)[]>(bytes);
    this.expected += entries.length;
    if (replayed || this.waiting) {
      for (const entry of entries) this.backlog.push(entry);
      if (!this.waiting) this.drain();
    } else {
      const machine = this.replicant.whole;
      if (!canApply(machine, entries as LogEntry[])) return this.starved();
      for (const entry of entries) applyEntry(machine, entry as LogEntry);
      this.acknowledge(this.replicant.record(entries.length, bytes).lastIndex);
    }
    this.trim(stable);
  }

  trim(stable: number): void {
    this.replicant.tail.trim(stable, Infinity, this.services.env.limits.tailBytes);
  }

  /** The old state stays until the new one is whole. */
  async chunk(first: boolean, chunk: Uint8Array | null): Promise<void> {
    const { replicant } = this;
    if (first) {
      this.sink?.abandon();
      this.sink = replicant.storage.receive(replicant.machine);
    }
    if (!this.sink) throw new DarxError('PROTOCOL', 'A chunk came outside a snapshot.');
    if (chunk) this.addChunk(this.sink, chunk);
    else {
      const machine = this.sink.finish();
      this.sink = undefined;
      replicant.adopt(machine);
      this.expected = machine.ledger.index + 1;
      notifyBackup(machine);
      this.advanced();
    }
    await replicant.synced();
  }

  close(): void {
    this.closed = true;
    if (this.replicant.machine) stopReplaying(this.replicant.machine);
    this.replicant.seal();
    this.sink?.abandon();
  }

  private addChunk(sink: ChunkSink, chunk: Uint8Array): void {
    try {
      sink.add(chunk);
    } catch (error) {
      if (!hasCode(error, 'LIMIT_EXCEEDED')) throw error;
      this.starved();
      throw new DarxError('UNAVAILABLE', 'The replicant has no room for the snapshot.');
    }
  }

  private drain(): void {
    const { replicant, services } = this;
    const { clock } = services.env;
    const machine = replicant.whole;
    this.waiting = false;
    while (!this.waiting && !this.closed && this.backlog.length > 0) {
      if (services.pacer.exhausted) {
        this.waiting = true;
        clock.defer(() => this.closed || this.drain());
        break;
      }
      const entry = this.backlog.shift()!;
      if (!isReplay(entry)) {
        if (!canApply(machine, [entry])) return this.starved();
        // A batch has one epoch.
        if (entry[OP] === Op.Epoch) this.flush();
        applyEntry(machine, entry);
        replicant.add(entry);
        continue;
      }
      const began = clock.monotonic();
      const result = replayOn(machine, entry, (later) => {
        this.conclude(entry, later);
        this.drain();
      });
      services.pacer.spend(clock.monotonic() - began);
      if (result) this.conclude(entry, result);
      else this.waiting = true;
    }
    // Replays that only await promises end within this tick, and share its batch.
    if (this.waiting) services.soon(() => this.closed || this.flush());
    else this.flush();
  }

  private conclude(replayed: LogReplay, result: Replayed<LogEntry>): void {
    if (typeof result !== 'string') return this.replicant.add(result);
    const { gid, whole } = this.replicant;
    const { index } = whole.ledger;
    const method = handlerOf(replayed);
    this.backlog.replace([]);
    this.expected = index + 1;
    tell(this.link, ['repair', gid, this.feed, index, method, result === 'diverged']);
  }

  private flush(): void {
    const batch = this.replicant.seal();
    if (batch) this.acknowledge(batch.lastIndex);
  }

  private acknowledge(index: number): void {
    // It closes in the midst of a batch if it finds its copy damaged.
    if (this.closed) return;
    this.services.store.afterSync(() =>
      tell(this.link, ['ack', this.replicant.gid, this.feed, index]),
    );
    this.advanced();
  }
}
