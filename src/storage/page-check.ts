/**
 * LMDB trusts its file. One wrong byte in a page's header can crash the process at once, or hours
 * later when that page is next written, and then again after every restart. So before LMDB sees
 * the file, this walks its two B-trees, of rows and of free pages, with plain reads. It checks what
 * LMDB takes for granted: each page is where and what its parent says, its entries fill it exactly,
 * keys are in order, and no page is used twice or both used and free.
 *
 * The offsets are those of LMDB's data format 2 on 64-bit little-endian machines (`MDB_meta`,
 * `MDB_page_header` and `MDB_node` in mdb.c). A file that starts otherwise is left to LMDB.
 * Since they could move, package.json names one exact version of lmdb.
 */
import { closeSync, fstatSync, openSync, readSync } from 'node:fs';

const MAGIC = 0xbeefc0de;
const DATA_FORMAT = 2;
const META = {
  magic: 24,
  format: 28,
  pageBytes: 48,
  free: 48,
  rows: 96,
  lastPage: 144,
  txn: 152,
  bytes: 168,
};
const TREE = { flags: 4, depth: 6, entries: 32, root: 40 };
const PAGE = { number: 0, txn: 8, flags: 18, lower: 20, upper: 22, runLength: 20, bytes: 24 };
const NODE = { flags: 4, keyBytes: 6, bytes: 8 };
/** What a node holds in place of a value that has a run of pages to itself. */
const RUN = { first: 0, length: 16, bytes: 24 };
const [BRANCH, LEAF, OVERFLOW] = [1, 2, 4];
const INTEGER_KEYS = 8;
const DEEPEST = 32;
/** The last pages may be free and never written, but not this many. */
const MOST_UNWRITTEN_PAGES = 2 ** 22;

/** Its message says what is wrong with the file. */
export class Flaw extends Error {}

interface Tree {
  /** Whether this is the tree of free pages. */
  free: boolean;
  entries: number;
  /** The last key met, of a branch or a leaf. */
  lastKey: Buffer | undefined;
  /** A leaf's first key may equal the key that leads to it. */
  mayRepeat: boolean;
  /** Set if only one page is checked, without those below it. It is shown a leaf's entries. */
  visit?: (key: Buffer, value: Buffer) => void;
}

/**
 * Says what is wrong with the file, if anything is. Throws if it cannot be read. Unless `whole`, it
 * leaves the pages of rows to a `PageGuard`.
 */
export function findFlaw(path: string, whole = true): string | undefined {
  const file = openSync(path, 'r');
  try {
    new PageCheck(file).run(whole);
    return undefined;
  } catch (error) {
    if (error instanceof Flaw) return error.message;
    throw error;
  } finally {
    closeSync(file);
  }
}

export class PageCheck {
  /** Of the tree of rows. */
  root = 0;
  depth = 0;
  private meta: Buffer = Buffer.alloc(0);
  private scratch: Buffer | undefined;
  private fileBytes = 0;
  private pageBytes = 0;
  private lastPage = 0;
  private txn = 0;
  /** One for each page in use. It stays empty unless the whole file is checked. */
  private used = new Uint8Array();
  private readonly freeLists: Buffer[] = [];

  constructor(private readonly file: number) {}

  run(whole: boolean): void {
    if (!this.readHead()) return;
    if (whole) {
      this.used = new Uint8Array(Math.ceil(this.fileBytes / this.pageBytes)).fill(1, 0, 2);
      this.checkTree(this.meta.subarray(META.rows), false);
    }
    this.checkTree(this.meta.subarray(META.free), true);
    for (const list of this.freeLists) this.checkFreeList(list);
  }

  /** Finds the latest commit. Returns whether the file has the layout that is known here. */
  readHead(): boolean {
    this.fileBytes = fstatSync(this.file).size;
    const even = this.read(0, META.bytes);
    if (even.readUInt32LE(META.magic) !== MAGIC) return false;
    if (even.readUInt16LE(META.format) !== DATA_FORMAT) return false;
    this.meta = this.latestMeta(even);
    const pages = Math.ceil(this.fileBytes / this.pageBytes);
    demand(this.lastPage > 0 && this.lastPage < pages + MOST_UNWRITTEN_PAGES, 0);
    const head = this.meta.subarray(META.rows);
    this.depth = depthOf(head, false);
    this.root = uint64(head, TREE.root);
    return true;
  }

  /** Checks one page of rows, whose keys must lie from `low` up to `high`. */
  checkAlone(
    number: number,
    height: number,
    low: Buffer,
    high: Buffer | undefined,
    visit: NonNullable<Tree['visit']>,
  ): void {
    const tree: Tree = { free: false, entries: 0, lastKey: low, mayRepeat: true, visit };
    this.checkPage(tree, number, height);
    demand(!high || follows(tree, high, true), number);
  }

  /** Reads a branch that has been checked. */
  readBranch(number: number): Buffer {
    return this.claim(number, 1, BRANCH, this.pageBytes);
  }

  /** Commits take turns to write the first two pages. */
  private latestMeta(even: Buffer): Buffer {
    this.pageBytes = even.readUInt32LE(META.pageBytes);
    demand([4096, 8192, 16384, 32768, 65536].includes(this.pageBytes), 0);
    const odd = this.read(this.pageBytes, this.pageBytes);
    const [evenTxn, oddTxn] = [uint64(even, META.txn), uint64(odd, META.txn)];
    demand(evenTxn % 2 === 0 && (Math.abs(evenTxn - oddTxn) === 1 || evenTxn + oddTxn === 0), 0);
    demand(odd.readUInt32LE(META.pageBytes) === this.pageBytes, 1);
    const meta = oddTxn > evenTxn ? odd : even;
    this.txn = uint64(meta, META.txn);
    this.lastPage = uint64(meta, META.lastPage);
    return meta;
  }

  private checkTree(head: Buffer, free: boolean): void {
    const tree: Tree = { free, entries: 0, lastKey: undefined, mayRepeat: false };
    const depth = depthOf(head, free);
    if (depth > 0) this.checkPage(tree, uint64(head, TREE.root), depth);
    if (!free && tree.entries !== uint64(head, TREE.entries)) throw new Flaw('has lost rows');
  }

  private checkPage(tree: Tree, number: number, height: number): void {
    const into = tree.visit && (this.scratch ??= Buffer.alloc(this.pageBytes));
    const page = this.claim(number, 1, height > 1 ? BRANCH : LEAF, this.pageBytes, into);
    // After the header come the nodes' offsets, then a gap from `lower` to `upper`, then the nodes.
    const body = page.subarray(PAGE.bytes);
    const [lower, upper] = [page.readUInt16LE(PAGE.lower), page.readUInt16LE(PAGE.upper)];
    demand(lower > 0 && lower % 2 === 0 && lower <= upper && upper <= body.length, number);
    let filled = upper;
    for (let slot = 0; slot < lower; slot += 2) {
      const at = body.readUInt16LE(slot);
      demand(at >= upper && at + NODE.bytes <= body.length, number);
      const keyEnd = at + NODE.bytes + body.readUInt16LE(at + NODE.keyBytes);
      demand(keyEnd <= body.length, number);
      // A branch's first key is unused.
      if (height === 1 || slot > 0) {
        demand(follows(tree, body.subarray(at + NODE.bytes, keyEnd), height > 1), number);
      }
      let end = keyEnd;
      if (height === 1) end += this.checkValue(tree, body, at, keyEnd, number);
      else if (!tree.visit) this.checkPage(tree, body.readUIntLE(at, 6), height - 1);
      filled += end - at + ((end - at) % 2);
    }
    demand(filled === body.length, number);
  }

  /** Returns how many bytes the value takes within its leaf. */
  private checkValue(tree: Tree, body: Buffer, node: number, at: number, leaf: number): number {
    const [bytes, flags] = [body.readUInt32LE(node), body.readUInt16LE(node + NODE.flags)];
    const inLeaf = flags === 0 ? bytes : RUN.bytes;
    demand(flags <= 1 && at + inLeaf <= body.length, leaf);
    tree.entries++;
    if (flags === 0) {
      if (tree.free) this.freeLists.push(body.subarray(at, at + bytes));
      tree.visit?.(tree.lastKey!, body.subarray(at, at + bytes));
      return inLeaf;
    }
    const [first, length] = [uint64(body, at + RUN.first), uint64(body, at + RUN.length)];
    demand(PAGE.bytes + bytes <= length * this.pageBytes, leaf);
    const run = this.claim(
      first,
      length,
      OVERFLOW,
      PAGE.bytes + (tree.free || tree.visit ? bytes : 0),
    );
    demand(run.readUInt32LE(PAGE.runLength) === length, first);
    if (tree.free) this.freeLists.push(run.subarray(PAGE.bytes));
    tree.visit?.(tree.lastKey!, run.subarray(PAGE.bytes));
    return inLeaf;
  }

  /** A count, then page numbers. A negative number is the length of a run that starts at the next. */
  private checkFreeList(list: Buffer): void {
    const wrong = (): Flaw => new Flaw('has a wrong list of free pages');
    if (list.length < 8 || 8 * uint64(list, 0) + 8 > list.length) throw wrong();
    let length = 1;
    for (let at = 8, end = 8 * uint64(list, 0); at <= end; at += 8) {
      const entry = Number(list.readBigInt64LE(at));
      const inUse = entry > 0 && this.used.subarray(entry, entry + length).includes(1);
      if (inUse || (entry > 0 && entry + length - 1 > this.lastPage)) throw wrong();
      length = entry < 0 ? -entry : 1;
    }
  }

  /** Marks pages as used, checks the header of the first, and returns their first `bytes`. */
  private claim(first: number, length: number, kind: number, bytes: number, into?: Buffer): Buffer {
    if ((first + length) * this.pageBytes > this.fileBytes) throw new Flaw(`lacks page ${first}`);
    const marks = this.used.subarray(first, first + length);
    demand(first + length - 1 <= this.lastPage && !marks.includes(1), first);
    marks.fill(1);
    const page = this.read(first * this.pageBytes, bytes, into);
    demand(uint64(page, PAGE.number) === first && uint64(page, PAGE.txn) <= this.txn, first);
    demand(page.readUInt16LE(PAGE.flags) === kind, first);
    return page;
  }

  private read(
    position: number,
    bytes: number,
    buffer: Buffer = Buffer.allocUnsafe(bytes),
  ): Buffer {
    if (readSync(this.file, buffer, 0, bytes, position) < bytes) throw new Flaw('is cut short');
    return buffer;
  }
}

export function slotsOf(branch: Buffer): number {
  return branch.readUInt16LE(PAGE.lower) / 2;
}

/** The slot of the child under which `key` belongs. */
export function slotFor(branch: Buffer, key: Buffer): number {
  let [low, high] = [0, slotsOf(branch) - 1];
  while (low < high) {
    const middle = (low + high + 1) >> 1;
    const node = nodeAt(branch, middle);
    const length = branch.readUInt16LE(node + NODE.keyBytes);
    const shared = Math.min(length, key.length);
    // Buffer's own comparison costs more to call than this takes.
    let order = 0;
    for (let i = 0; i < shared && order === 0; i++)
      order = key[i]! - branch[node + NODE.bytes + i]!;
    if ((order || key.length - length) >= 0) low = middle;
    else high = middle - 1;
  }
  return low;
}

export function keyOf(branch: Buffer, slot: number): Buffer {
  const node = nodeAt(branch, slot);
  const start = node + NODE.bytes;
  return branch.subarray(start, start + branch.readUInt16LE(node + NODE.keyBytes));
}

export function childOf(branch: Buffer, slot: number): number {
  return branch.readUIntLE(nodeAt(branch, slot), 6);
}

function nodeAt(page: Buffer, slot: number): number {
  return PAGE.bytes + page.readUInt16LE(PAGE.bytes + 2 * slot);
}

function depthOf(head: Buffer, free: boolean): number {
  const depth = head.readUInt16LE(TREE.depth);
  demand(head[TREE.flags] === (free ? INTEGER_KEYS : 0) && depth < DEEPEST, 0);
  demand(depth > 0 || head.readBigInt64LE(TREE.root) === -1n, 0);
  return depth;
}

/** Whether `key` may come next in a walk of the tree from left to right. */
function follows(tree: Tree, key: Buffer, inBranch: boolean): boolean {
  const { lastKey, mayRepeat } = tree;
  if (tree.free ? key.length !== 8 : key.length === 0) return false;
  tree.lastKey = key;
  tree.mayRepeat = inBranch;
  if (!lastKey) return true;
  const order = tree.free ? uint64(key, 0) - uint64(lastKey, 0) : Buffer.compare(key, lastKey);
  return order > 0 || (order === 0 && mayRepeat);
}

function demand(condition: boolean, page: number): void {
  if (!condition) throw new Flaw(`is malformed at page ${page}`);
}

function uint64(bytes: Buffer, at: number): number {
  return bytes.readUInt32LE(at) + bytes.readUInt32LE(at + 4) * 2 ** 32;
}
