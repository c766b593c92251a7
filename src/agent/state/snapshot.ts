/**
 * The committed state of one moment, in chunks, while turns go on.
 *
 * A snapshot starts as a list of the live nodes. A node is read when its turn comes, unless it is
 * about to change before that: then the snapshot takes a shallow copy first. Nodes that are freed
 * meanwhile keep their contents, and need no copy.
 */
import type { Kind } from '../../base/codec/format.js';
import { malformed, Reader } from '../../base/codec/reader.js';
import { Writer } from '../../base/codec/writer.js';
import { invariant } from '../../base/assert.js';
import { ALL_NEW, footprint } from './footprint.js';
import { Ending, SNAPSHOT_VERSION } from './format.js';
import type { Heap, Observer } from './heap.js';
import { sizeOf, type Contents, type Slot, type StateNode } from './node.js';
import { RecordReader, RecordWriter } from './records.js';

/** The committed state as of one moment. Close it, or read it to its end. */
export interface Snapshot {
  /** The next chunk, of about `maxBytes` and at most about twice that; undefined at the end. */
  next(maxBytes: number): Uint8Array | undefined;
  close(): void;
}

interface Image {
  readonly id: number;
  readonly kind: Kind;
  readonly contents: Contents;
}

function imageOf(node: StateNode): Image {
  return { id: node.id, kind: node.kind, contents: node.committed() };
}

class BatchWriter extends RecordWriter {
  constructor(private readonly preserved: Map<StateNode, Image>) {
    super(Writer.borrow());
  }

  protected object(slot: Slot): void {
    const node = slot as StateNode;
    this.reference(node.kind, (this.preserved.get(node) ?? node).id);
  }
}

export class SnapshotSource implements Snapshot, Observer {
  private readonly nextId: number;
  private readonly header: number[];
  private readonly preserved = new Map<StateNode, Image>();
  private nodes: StateNode[];
  private nodesBegun = 0;
  /** The node being written, and how far. */
  private image: Image | undefined;
  private position = 0;
  /** What is left of a batch that one large string, or bytes, made too long for a chunk. */
  private rest: Uint8Array | undefined;
  private serial = 0;
  private closed = false;

  constructor(private readonly heap: Heap) {
    this.nextId = heap.nextId;
    this.header = [SNAPSHOT_VERSION, heap.nextId, heap.debt, heap.budget, Number(heap.suspect)];
    this.nodes = heap.nodes.all();
    (heap.observers ??= new Set()).add(this);
  }

  preserve(node: StateNode): void {
    if (node.id < this.nextId && !this.preserved.has(node)) this.preserved.set(node, imageOf(node));
  }

  next(maxBytes: number): Uint8Array | undefined {
    invariant(maxBytes >= 1, 'a chunk has room for a byte');
    if (this.closed) return undefined;
    const batch = this.rest ?? this.nextBatch(maxBytes);
    const payload = batch.length > 2 * maxBytes ? batch.subarray(0, maxBytes) : batch;
    this.rest = payload === batch ? undefined : batch.subarray(payload.length);
    if (!this.rest && !this.image && this.nodesBegun === this.nodes.length) this.close();

    const out = Writer.borrow();
    out.uint(this.serial++);
    out.byte(this.rest ? Ending.continued : this.closed ? Ending.snapshot : Ending.batch);
    out.bytes(payload);
    return out.finish();
  }

  close(): void {
    const { heap } = this;
    this.closed = true;
    this.nodes = [];
    this.image = this.rest = undefined;
    this.preserved.clear();
    heap.observers?.delete(this);
    if (heap.observers?.size === 0) heap.observers = undefined;
  }

  private nextBatch(maxBytes: number): Uint8Array {
    const out = new BatchWriter(this.preserved);
    if (this.serial === 0) for (const field of this.header) out.raw.uint(field);
    while (out.raw.length < maxBytes && (this.image ??= this.nextImage())) {
      const { kind, id, contents } = this.image;
      const size = sizeOf(contents);
      out.select(kind, id);
      while (this.position < size) {
        out.entry(kind, contents, this.position++);
        if (out.raw.length >= maxBytes) break;
      }
      if (this.position === size) this.image = undefined;
    }
    return out.raw.finish();
  }

  private nextImage(): Image | undefined {
    const node = this.nodes[this.nodesBegun];
    if (!node) return undefined;
    this.nodesBegun++;
    this.position = 0;
    return this.preserved.get(node) ?? imageOf(node);
  }
}

class BatchReader extends RecordReader {
  protected introduce(kind: Kind, id: number): StateNode {
    if (id >= this.heap.nextId) throw malformed(`object ${id} is not part of the snapshot`);
    return this.heap.create(kind, id);
  }
}

/** Throws if there is no room for the next part of a state that is being built. */
export type Admission = (bytes: number, spareBytes: number) => void;

/** Fills an empty heap from the chunks of a snapshot. */
export class SnapshotSink {
  private serial = 0;
  private pieces: Uint8Array[] = [];
  private stage: 'header' | 'records' | 'complete' = 'header';

  constructor(
    private readonly heap: Heap,
    private readonly admit: Admission | undefined,
  ) {}

  add(chunk: Uint8Array): void {
    const input = new Reader(chunk);
    if (input.uint() !== this.serial++ || this.stage === 'complete') {
      throw malformed('a chunk of a snapshot is out of order');
    }
    const ending = input.byte();
    const payload = input.bytes();
    if (!input.done || ending > Ending.snapshot) throw malformed('it is not a chunk of a snapshot');
    if (ending === Ending.continued) {
      // The caller's memory may be reused once this returns.
      this.pieces.push(new Uint8Array(payload));
      return;
    }
    const whole = this.pieces.length > 0 ? Buffer.concat([...this.pieces, payload]) : payload;
    this.pieces = [];
    const batch = new BatchReader(this.heap, whole);
    if (this.stage === 'header') this.readHeader(batch);
    this.admit?.(footprint(batch.rest, ALL_NEW), this.heap.spareBytes);
    batch.applyAll();
    this.stage = ending === Ending.snapshot ? 'complete' : 'records';
  }

  finish(): void {
    if (this.stage !== 'complete') throw malformed('a snapshot lacks its last chunk');
  }

  private readHeader(input: Reader): void {
    const version = input.uint();
    if (version !== SNAPSHOT_VERSION) throw malformed(`snapshot version ${version} is unknown`);
    this.heap.nextId = input.uint();
    this.heap.debt = input.uint();
    this.heap.budget = input.uint();
    this.heap.suspect = input.uint() === 1;
  }
}
