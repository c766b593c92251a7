/**
 * How the rows of tables lie in LMDB: after all spaces, in pieces with the same header as theirs.
 *
 *     first piece:   U+00FE, the table, 0, the row's key; all in UTF-8
 *     other pieces:  U+00FE, the table, 0, the byte FF, the row's key, the piece's number in two bytes
 *
 * No text has the byte FF, so a table's later pieces follow all its rows and no range meets them.
 */
import { Flaw } from './page-check.js';
import { type Bounds, PageGuard } from './page-guard.js';
import { countPieces, encodePiece, HEADER_BYTES, isOwned, isSound, piecesOf } from './rows.js';
import type { Piece, RowDatabase } from './rows.js';

const TABLE_MARK = '\xfe';
/** All keys of tables lie from the first of these up to the second. */
export const TABLES_START = Buffer.from(TABLE_MARK);
export const TABLES_END = Buffer.from('\xff');
const LATER_PIECES = Buffer.of(0xff);
/** Longer than any key with its table's name, and short enough for LMDB. */
const BOUND_BYTES = 1500;

/** The id of a row of a table is this, followed by its key. */
export const prefixOf = (table: string): string => `${TABLE_MARK}${table}\0`;
export const isTableRow = (id: string): boolean => id.startsWith(TABLE_MARK);
export const tableOf = (id: string): string => id.slice(1, id.indexOf('\0'));

/** A row fails its checksum, or may be the one that does. */
export class RowDamage extends Error {}

export class TableRows {
  readonly guard: PageGuard;
  /** The tables in which the guard has met damage, until somebody takes them from here. */
  readonly unreported = new Set<string>();
  /**
   * By table and key, the leaves of damaged pieces. If it is the key that has changed, some row of
   * that leaf seems not to exist.
   */
  private readonly doubts = new Map<string, Map<string, Bounds>>();

  constructor(
    private readonly db: RowDatabase,
    path: string,
    guarded: boolean,
  ) {
    this.guard = new PageGuard(path, guarded, this.checkEntry);
  }

  get(id: string): Uint8Array | undefined {
    const key = Buffer.from(id);
    const first = this.piece(key);
    if (first) return this.decode(key, first);
    if (this.doubts.size > 0) this.checkDoubts(id, id);
    return undefined;
  }

  /** The first pieces of a table's rows, for `decode`, by the keys of the rows. */
  *range(table: string, from: string, to: string): Generator<[string, Piece]> {
    const prefix = prefixOf(table);
    const bound = (key: string) => Buffer.from(prefix + key).subarray(0, BOUND_BYTES);
    for (const piece of this.scan(bound(from), bound(to))) {
      yield [piece.key.toString('utf8', prefix.length + 1), piece];
    }
  }

  decode(key: Buffer, first: Buffer): Uint8Array {
    const count = first.length < HEADER_BYTES ? 0 : countPieces(first);
    if (count === 0 || !isSound(key, first, count)) throw new RowDamage();
    if (count === 1) return first.subarray(HEADER_BYTES);
    const parts = [first.subarray(HEADER_BYTES)];
    for (let index = 1; index < count; index++) {
      const later = pieceKey(key, index);
      const value = this.piece(later);
      if (!value || !isSound(later, value, count)) throw new RowDamage();
      parts.push(value.subarray(HEADER_BYTES));
    }
    return Buffer.concat(parts);
  }

  /** Throws if damage may hide a row from the id `first` to the id `last`. */
  checkDoubts(first: string, last: string): void {
    for (const { low, high } of this.doubts.get(tableOf(first))?.values() ?? []) {
      if (low.compare(Buffer.from(last)) > 0) continue;
      if (!high || high.compare(Buffer.from(first)) > 0) throw new RowDamage();
    }
  }

  /** The tables that have pieces. */
  *names(): Generator<string> {
    for (let start: Buffer = TABLES_START; ;) {
      const [piece] = this.scan(start, TABLES_END);
      if (!piece) return;
      if (!isOwned(piece.key, piece.value!)) throw new Flaw('has a row of no known owner');
      const table = tableOf(piece.key.toString());
      yield table;
      start = endOf(table);
    }
  }

  /** All pieces of a table, damaged ones too. */
  pieces(table: string): Iterable<Piece> {
    return this.scan(Buffer.from(prefixOf(table)), endOf(table));
  }

  /** Returns a function that gives the writes which set or remove a row. It is good for one commit. */
  encoder(): (id: string, bytes: Uint8Array | undefined) => Piece[] {
    // In a table with no large row, no write has to look for the pieces that it leaves over.
    const hasLargeRows = new Map<string, boolean>();
    return (id, bytes) => {
      const table = tableOf(id);
      if (!hasLargeRows.has(table)) {
        const start = Buffer.concat([Buffer.from(prefixOf(table)), LATER_PIECES]);
        const [any] = this.scan(start, endOf(table));
        hasLargeRows.set(table, any !== undefined);
      }
      const first = Buffer.from(id);
      const count = piecesOf(bytes);
      const pieces: Piece[] = [{ key: first, value: bytes && encodePiece(first, bytes, 0, count) }];
      for (let index = 1; index < count || hasLargeRows.get(table); index++) {
        const key = pieceKey(first, index);
        if (index >= count && !this.piece(key)) break;
        pieces.push({
          key,
          value: index < count ? encodePiece(key, bytes!, index, count) : undefined,
        });
      }
      return pieces;
    };
  }

  /** What LMDB holds from `start` up to `end`, of tables or not. */
  *scan(start: Buffer, end?: Buffer): Generator<Piece> {
    let checkAt = this.guard.checkAhead(start);
    for (const piece of this.db.getRange({
      ...(start.length > 0 && { start }),
      ...(end && { end }),
    })) {
      if (checkAt && piece.key.compare(checkAt) >= 0) checkAt = this.guard.checkAhead(piece.key);
      yield piece;
    }
  }

  private piece(key: Buffer): Buffer | undefined {
    this.guard.check(key);
    // LMDB reuses this buffer, and only pretends that it has this length.
    const shared = this.db.getBinaryFast(key);
    return shared && Buffer.from(shared.subarray(0, shared.length));
  }

  private readonly checkEntry = (key: Buffer, value: Buffer, leaf: Bounds): void => {
    if (value.length >= HEADER_BYTES && isSound(key, value, countPieces(value))) return;
    if (!isOwned(key, value)) throw new Flaw('has a row of no known owner');
    const id = key.toString();
    if (!isTableRow(id)) return;
    const table = tableOf(id);
    if (!this.doubts.has(table)) this.doubts.set(table, new Map());
    this.doubts.get(table)!.set(id, leaf);
    this.unreported.add(table);
  };
}

function endOf(table: string): Buffer {
  return Buffer.from(`${TABLE_MARK}${table}\x01`);
}

function pieceKey(first: Buffer, index: number): Buffer {
  const cut = first.indexOf(0) + 1;
  const number = Buffer.of(index >> 8, index & 0xff);
  return Buffer.concat([first.subarray(0, cut), LATER_PIECES, first.subarray(cut), number]);
}
