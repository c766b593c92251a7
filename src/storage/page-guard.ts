/**
 * The page check on demand, for a file that is too large to walk at every start. Before LMDB is
 * given a key, this follows the same path down the tree with plain reads, and checks the pages that
 * it has not seen yet. The scrub goes from leaf to leaf in the same way, and once it has been through
 * the whole tree nothing is left to guard against.
 */
import { closeSync, openSync } from 'node:fs';
import { childOf, Flaw, keyOf, PageCheck, slotFor, slotsOf } from './page-check.js';

/** The keys that may lie under a page: from `low` up to `high`, or to the end if there is none. */
export interface Bounds {
  low: Buffer;
  high: Buffer | undefined;
}

/** What the key is for. A removal may merge pages with their neighbours, so it needs those too. */
type Reach = 'read' | 'put' | 'remove' | 'scrub';

const FIRST: Buffer = Buffer.alloc(0);
const WHOLE: Bounds = { low: FIRST, high: undefined };
const CACHED_BRANCHES = 4096;

/** Its methods throw a `Flaw` for a page that LMDB must not see. */
export class PageGuard {
  private readonly file: number;
  private readonly pages: PageCheck;
  private readonly knownLayout: boolean;
  /** One bit for each page that has passed. What LMDB later writes there is sound too. */
  private passed = new Uint8Array();
  private readonly branches = new Map<number, Buffer>();
  /** The branches that LMDB's next commit replaces. */
  private readonly replaced = new Set<number>();
  private scrubFrom = FIRST;

  /** `checkEntry` is shown the entries of each leaf that is checked. */
  constructor(
    path: string,
    private guarding: boolean,
    private readonly checkEntry: (key: Buffer, value: Buffer, leaf: Bounds) => void,
  ) {
    this.file = openSync(path, 'r');
    this.pages = new PageCheck(this.file);
    try {
      this.knownLayout = this.pages.readHead();
      this.guarding &&= this.knownLayout;
    } catch (error) {
      this.close();
      throw error;
    }
  }

  /** Must follow each of LMDB's commits, since the next may reuse the pages of the one before. */
  refresh(): void {
    for (const number of this.replaced) this.branches.delete(number);
    this.replaced.clear();
    if (!this.guarding) this.branches.clear();
    this.pages.readHead();
  }

  check(key: Buffer, reach: Reach = 'read'): void {
    if (this.guarding && (reach === 'remove' || !this.pathHasPassed(key, reach)))
      this.walk(key, reach);
  }

  /** Readies a cursor at `key` for its next step. Returns the key at which to call this again. */
  checkAhead(key: Buffer): Buffer | undefined {
    const next = this.guarding ? this.walk(key, 'read') : undefined;
    if (next) this.walk(next, 'read');
    return next;
  }

  /** Checks leaves for about `ms`, from where it last stopped. Returns whether it reached the end. */
  scrub(ms: number): boolean {
    const deadline = performance.now() + ms;
    let next: Buffer | undefined = this.scrubFrom;
    do next = this.knownLayout ? this.walk(next, 'scrub') : undefined;
    while (next && performance.now() < deadline);
    this.scrubFrom = next ?? FIRST;
    if (!next) this.guarding = false;
    if (!this.guarding) this.branches.clear();
    return !next;
  }

  close(): void {
    closeSync(this.file);
  }

  /** Returns the first key of the next leaf. */
  private walk(key: Buffer, reach: Reach): Buffer | undefined {
    const { root, depth } = this.pages;
    if (depth === 0) return undefined;
    try {
      return this.descend(root, depth, WHOLE, key, reach);
    } catch (error) {
      if (!(error instanceof Flaw)) throw error;
      // A long run of removals can replace a branch off their paths, whose copy then misleads.
      this.branches.clear();
      return this.descend(root, depth, WHOLE, key, reach);
    }
  }

  /** The usual case, which needs none of the bounds that `descend` keeps. */
  private pathHasPassed(key: Buffer, reach: Reach): boolean {
    let number = this.pages.root;
    for (let height = this.pages.depth; height > 1; height--) {
      const page = this.branches.get(number);
      if (!page) return false;
      if (reach === 'put') this.replaced.add(number);
      number = childOf(page, slotFor(page, key));
    }
    return this.hasPassed(number);
  }

  private descend(
    number: number,
    height: number,
    bounds: Bounds,
    key: Buffer,
    reach: Reach,
  ): Buffer | undefined {
    const due = reach === 'scrub' && (height === 1 || bounds.low.equals(key));
    if (due || !this.hasPassed(number)) this.checkPage(number, height, bounds);
    if (height === 1) return bounds.high;
    const page = this.branch(number);
    const slot = slotFor(page, key);
    const writing = reach === 'put' || reach === 'remove';
    if (writing) this.replaced.add(number);
    const last = slotsOf(page) - 1;
    const enter = (child: number, how: Reach) => {
      const low = child > 0 ? keyOf(page, child) : bounds.low;
      const high = child < last ? keyOf(page, child + 1) : bounds.high;
      return this.descend(childOf(page, child), height - 1, { low, high }, key, how);
    };
    if (reach === 'remove' && slot > 0) enter(slot - 1, 'put');
    if (reach === 'remove' && slot < last) enter(slot + 1, 'put');
    return enter(slot, reach);
  }

  private hasPassed(number: number): boolean {
    return Boolean((this.passed[Math.floor(number / 8)] ?? 0) & (1 << (number % 8)));
  }

  private checkPage(number: number, height: number, bounds: Bounds): void {
    this.pages.checkAlone(number, height, bounds.low, bounds.high, (key, value) =>
      this.checkEntry(key, value, bounds),
    );
    const at = Math.floor(number / 8);
    if (at >= this.passed.length) {
      const grown = new Uint8Array(2 * at + 1);
      grown.set(this.passed);
      this.passed = grown;
    }
    this.passed[at]! |= 1 << (number % 8);
  }

  private branch(number: number): Buffer {
    let page = this.branches.get(number);
    if (!page) {
      if (this.branches.size >= CACHED_BRANCHES) this.branches.clear();
      this.branches.set(number, (page = this.pages.readBranch(number)));
    }
    return page;
  }
}
