import { OP, Op, REPLAY, ReplayField, type Entry, type Replay } from '../../agent/ledger/entry.js';
import { replay, type Replayed } from '../../agent/turn/replay.js';
import { SnapshotBuilder } from '../../agent/snapshot.js';
import { DarxError } from '../../base/errors.js';
import { unpack } from '../../base/pack.js';
import { Queue } from '../../base/queue.js';
import type { Link } from '../../transport/link.js';
import { tell } from '../peer-protocol.js';
import type { Replicant } from '../replicant/replicant.js';
import type { GroupServices } from '../group-services.js';

/** The receiving end of one feed. It applies entries as they come, and acknowledges once synced. */
export class Follower {
  private builder: SnapshotBuilder | undefined;
  /** Entries that wait for a replay to end, or for the event loop's next tick. */
  private readonly backlog = new Queue<Entry | Replay>();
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
  ) {
    this.expected = (replicant.agent?.ledger.index ?? NaN) + 1;
  }

  append(firstIndex: number, bytes: Uint8Array, replayed: boolean, stable: number): void {
    // After a request for repair, what was already on its way is passed over.
    if (firstIndex !== this.expected) return;
    const entries = unpack<(Entry | Replay)[]>(bytes);
    this.expected += entries.length;
    if (replayed || this.waiting) {
      for (const entry of entries) this.backlog.push(entry);
      if (!this.waiting) this.drain();
    } else {
      const agent = this.replicant.whole;
      for (const entry of entries) agent.apply(entry as Entry);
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
      this.builder = new SnapshotBuilder(this.services, replicant.name, replicant.type);
      replicant.storage.beginSnapshot();
    }
    if (!this.builder) throw new DarxError('PROTOCOL', 'A chunk came outside a snapshot.');
    if (chunk) {
      this.builder.add(chunk);
      replicant.storage.addChunk(chunk);
    } else {
      const agent = this.builder.finish();
      this.builder = undefined;
      replicant.adopt(agent);
      this.expected = agent.ledger.index + 1;
      agent.notify('backup');
      this.advanced();
    }
    await replicant.synced();
  }

  close(): void {
    this.closed = true;
    this.replicant.agent?.turn?.abandon();
    this.replicant.seal();
    if (this.builder) this.replicant.storage.abandonSnapshot();
  }

  private drain(): void {
    const { replicant, services } = this;
    const { clock } = services.env;
    const agent = replicant.whole;
    this.waiting = false;
    while (!this.waiting && this.backlog.length > 0) {
      if (services.pacer.exhausted) {
        this.waiting = true;
        clock.defer(() => this.closed || this.drain());
        break;
      }
      const entry = this.backlog.shift()!;
      if (entry[OP] !== REPLAY) {
        // A batch has one epoch.
        if (entry[OP] === Op.Epoch) this.flush();
        agent.apply(entry);
        replicant.add(entry);
        continue;
      }
      const began = clock.monotonic();
      const result = replay(agent, entry, (later) => {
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

  private conclude(replayed: Replay, result: Replayed): void {
    if (typeof result !== 'string') return this.replicant.add(result);
    const { gid, whole } = this.replicant;
    const { index } = whole.ledger;
    const method = replayed[ReplayField.handler];
    this.backlog.replace([]);
    this.expected = index + 1;
    tell(this.link, ['repair', gid, this.feed, index, method, result === 'diverged']);
  }

  private flush(): void {
    const batch = this.replicant.seal();
    if (batch) this.acknowledge(batch.lastIndex);
  }

  private acknowledge(index: number): void {
    this.services.store.afterSync(() =>
      tell(this.link, ['ack', this.replicant.gid, this.feed, index]),
    );
    this.advanced();
  }
}
