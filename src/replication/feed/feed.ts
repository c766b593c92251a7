/**
 * Brings one other replicant in line with this one, and keeps it there. It asks where the other
 * stands. If that is on our history and within the tail it goes on from there, and otherwise it
 * sends a snapshot first, a few chunks at a time, while the agent keeps serving.
 *
 * The tail keeps all that is written during a snapshot, or the snapshot would be in vain. Once that
 * is a whole tail's worth, the leader lets writes finish at half the pace of the feed. So the feed
 * is sure to catch up, and the agent never stands still for it.
 */
import { ShardReader } from '../../agent/shard/shard-snapshot.js';
import { Shard } from '../../agent/shard/shard.js';
import { readSnapshot, type ChunkSource } from '../../agent/state-machine.js';
import { hasCode, invariant, messageOf } from '../../base/assert.js';
import type { Timer } from '../../base/clock.js';
import { Queue } from '../../base/queue.js';
import type { Link } from '../../transport/link.js';
import { ask, tell } from '../peer-protocol.js';
import type { Replicant } from '../replicant/replicant.js';
import type { GroupServices } from '../group-services.js';
import { differenceWith } from './difference.js';
import { OVERHEAD_BYTES } from '../replicant/tail.js';

export interface FeedOwner {
  readonly epoch: number;
  /** Up to here no replicant needs entries from a tail. */
  readonly stable: number;
  /** Closes the open batch, so that the agent and the tail end at the same entry. */
  seal(): void;
  acknowledged(feed: Feed): void;
  changed(feed: Feed): void;
  /** The other replicant knows of a later epoch. */
  outranked(): void;
  /** The other replicant could not replay a turn, or came to another state. */
  notReplayed(feed: Feed, method: string, diverged: boolean): void;
}

const CHUNKS_IN_FLIGHT = 4;
const RETRY_MS = 100;

export class Feed {
  state: 'idle' | 'opening' | 'transferring' | 'streaming' | 'closed' = 'idle';
  /** The id of the replicant that answered last. A server with a new disk answers with another. */
  rid: string | undefined;
  /** The last entry that it is known to hold. */
  acked = -1;
  /** Changes each time that the feed is opened, so that a late answer to an earlier one is ignored. */
  id = 0;
  private link: Link | undefined;
  private sent = 0;
  /** The last entry that its strategy has asked to send. */
  private limit = 0;
  private form: 'changes' | 'inputs' = 'changes';
  /** The version of the other's code. Only the state's own version can replay turns. */
  private code = 0;
  /** Why the other's code failed on the state, if it has. */
  failure: string | null = null;
  /** Up to here entries go as changes, whatever the form. */
  private repairUntil = 0;
  private readonly inFlight = new Queue<{ lastIndex: number; bytes: number }>();
  private inFlightBytes = 0;
  /** Since when an answer is owed. */
  private owedSince = 0;
  /** How often in a row the other's heap had no room for what was sent. */
  private refusals = 0;
  private retry: Timer | undefined;
  /** From a snapshot's start until it has caught up: the bytes written, less half of those sent. */
  private debt: number | undefined;

  constructor(
    private readonly services: GroupServices,
    private readonly replicant: Replicant,
    readonly server: string,
    private readonly owner: FeedOwner,
  ) {}

  /** The tail must keep what follows this entry. */
  get cursor(): number {
    if (this.state === 'streaming') return this.acked;
    return this.state === 'transferring' ? this.sent : this.state === 'opening' ? 0 : Infinity;
  }

  /** Whether all that its strategy has asked to send is on the wire. */
  get caughtUp(): boolean {
    return this.state === 'streaming' && this.sent >= this.limit && !this.lagging;
  }

  /** Whether it lives, yet has answered nothing for too long, or says that its disk hangs or its heap is full. */
  get lagging(): boolean {
    const { clock, limits } = this.services.env;
    if (this.starved || this.services.placement.hasHungDisk(this.server)) return true;
    const owes = this.state === 'streaming' ? this.inFlight.length > 0 : this.state !== 'idle';
    return owes && clock.monotonic() - this.owedSince >= limits.lagMs;
  }

  get starved(): boolean {
    return this.refusals > 0;
  }

  /** Whether it sends a snapshot or what followed it, and gets ahead. */
  get catchingUp(): boolean {
    return this.debt !== undefined && !this.lagging;
  }

  /** Whether further writes must wait for it. */
  get outpaced(): boolean {
    return (this.debt ?? 0) > this.services.env.limits.tailBytes;
  }

  /** A batch of so many bytes has been written. */
  fallBehind(bytes: number): void {
    if (this.debt !== undefined && bytes > 0) this.debt += bytes + OVERHEAD_BYTES;
  }

  /** Follows the link to the other server. */
  review(): void {
    const link = this.services.peers.link(this.server);
    if (this.state === 'closed' || (link === this.link && this.state !== 'idle')) return;
    this.reset();
    if (link) void this.open(link);
  }

  deliver(lastIndex: number, form: 'changes' | 'inputs'): void {
    this.limit = Math.max(this.limit, lastIndex);
    this.form = form;
    this.pump();
  }

  /** Lets an idle replicant empty its tail. */
  announceStable(): void {
    if (this.state !== 'streaming') return;
    tell(this.link, ['stable', this.replicant.gid, this.id, this.owner.stable]);
  }

  onAck(index: number): void {
    if (this.state !== 'streaming' || index <= this.acked) return;
    invariant(index <= this.replicant.whole.ledger.index, 'only what was sent is acknowledged');
    this.acked = index;
    this.refusals = 0;
    const { inFlight } = this;
    for (let batch = inFlight.at(0); batch && batch.lastIndex <= index; batch = inFlight.at(0)) {
      inFlight.shift();
      this.inFlightBytes -= batch.bytes;
    }
    if (this.inFlight.length > 0) this.owedSince = this.services.env.clock.monotonic();
    this.pump();
    this.owner.acknowledged(this);
  }

  onRepair(index: number, method: string, diverged: boolean): void {
    if (this.state !== 'streaming') return;
    this.owner.notReplayed(this, method, diverged);
    this.repairUntil = this.replicant.whole.ledger.index;
    this.streamFrom(index);
  }

  onNoRoom(): void {
    this.refusals++;
    this.onRejected();
  }

  onRejected(): void {
    this.reset();
    this.review();
    this.owner.changed(this);
  }

  close(): void {
    tell(this.link, ['farewell', this.replicant.gid, this.id]);
    this.reset();
    this.state = 'closed';
  }

  private reset(): void {
    this.retry?.cancel();
    this.state = 'idle';
    this.link = this.debt = undefined;
    this.id = 0;
  }

  private async open(link: Link): Promise<void> {
    const { gid, name, type } = this.replicant;
    const { epoch } = this.owner;
    const id = (this.id = this.services.nextFeedId());
    this.link = link;
    this.state = 'opening';
    this.owedSince = this.services.env.clock.monotonic();
    try {
      const holding = await ask(link, 'greet', { gid, name, type, epoch, feed: id });
      if (this.id !== id) return;
      if (holding.promised > epoch) return this.owner.outranked();
      this.rid = holding.rid;
      this.code = holding.code;
      this.failure = holding.failed ? holding.unfit : null;
      this.acked = -1;
      this.owner.seal();
      const { position } = holding;
      const [, held = 0] = position ?? [];
      // The state may have shrunk since the entry that did not fit, so every other try skips that.
      const near = position && this.refusals % 2 === 0 && this.replicant.tail.continues(position);
      const index = near ? held : await this.transfer(link, id, position !== null);
      if (this.id !== id) return;
      if (!near) this.refusals = 0;
      this.acked = index;
      this.state = 'streaming';
      this.streamFrom(index);
      this.owner.changed(this);
    } catch (error) {
      if (this.id !== id) return;
      if (!hasCode(error, 'UNAVAILABLE')) {
        this.services.env.log.error(`Cannot feed "${name}" to ${this.server}: ${messageOf(error)}`);
      }
      this.reset();
      this.retry = this.services.env.clock.after(RETRY_MS, () => this.review());
      this.owner.changed(this);
    }
  }

  /** Resolves with the entry at which the snapshot stands. */
  private async transfer(link: Link, id: number, hasCopy: boolean): Promise<number> {
    const { gid, whole } = this.replicant;
    if (!(whole instanceof Shard && hasCopy)) return this.send(link, id, readSnapshot(whole));
    const { epochs, index } = whole.ledger.header;
    const theirs = await ask(link, 'changed', { gid, feed: id, epochs, index });
    if (this.id !== id) return 0;
    this.owner.seal();
    return this.send(link, id, new ShardReader(whole, differenceWith(whole, theirs)));
  }

  private async send(link: Link, id: number, reader: ChunkSource): Promise<number> {
    const { services } = this;
    const { gid, name } = this.replicant;
    const answers: Promise<void>[] = [];
    this.state = 'transferring';
    this.sent = reader.index;
    this.debt = 0;
    this.owner.changed(this);
    services.note('transfer', name, `Sending a snapshot of "${name}" to ${this.server}.`);
    try {
      for (let first = true; this.id === id; first = false) {
        const chunk = reader.next(services.env.limits.chunkBytes) ?? null;
        const answer = ask(link, 'chunk', { gid, feed: id, first, chunk }, chunk?.length);
        answer.catch(() => {});
        answers.push(answer);
        if (!chunk) break;
        if (first) this.testHooks('mid-transfer');
        if (answers.length >= CHUNKS_IN_FLIGHT) await answers.shift();
        if (this.id !== id) break;
        this.owedSince = services.env.clock.monotonic();
        this.gain(chunk.length);
        this.owner.acknowledged(this);
      }
    } finally {
      reader.close();
    }
    await Promise.all(answers);
    return reader.index;
  }

  private streamFrom(index: number): void {
    this.sent = index;
    this.inFlight.replace([]);
    this.inFlightBytes = 0;
    this.pump();
  }

  private pump(): void {
    const { replicant, services } = this;
    while (this.state === 'streaming' && this.sent < this.limit) {
      if (this.inFlightBytes >= services.env.limits.feedBytes) return;
      const batch = replicant.tail.after(this.sent);
      // It has fallen behind the tail, and needs a snapshot.
      if (!batch) return this.onRejected();
      const replayable =
        this.sent >= this.repairUntil && this.code === replicant.whole.ledger.version;
      const inputs = this.form === 'inputs' && replayable ? batch.inputs : undefined;
      const bytes = inputs ?? batch.changes;
      const { gid } = replicant;
      const { stable } = this.owner;
      tell(
        this.link,
        ['append', gid, this.id, batch.firstIndex, bytes, !!inputs, stable],
        bytes.length,
      );
      if (this.inFlight.length === 0) this.owedSince = services.env.clock.monotonic();
      this.sent = batch.lastIndex;
      this.inFlight.push({ lastIndex: this.sent, bytes: bytes.length });
      this.inFlightBytes += bytes.length;
      this.gain(batch.changes.length);
      this.testHooks('partial-replication');
    }
    if (this.state === 'streaming') this.debt = undefined;
  }

  private gain(bytes: number): void {
    if (this.debt !== undefined) this.debt -= (bytes + OVERHEAD_BYTES) / 2;
  }

  private testHooks(point: 'partial-replication' | 'mid-transfer'): void {
    const { testHooks } = this.services;
    if (!testHooks?.at) return;
    // The point lies after this server has sent, and sending is otherwise put off.
    this.link?.flush();
    testHooks.at(point, this.replicant.name);
  }
}
