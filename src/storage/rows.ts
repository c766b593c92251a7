/**
 * How rows lie in LMDB. It needs adjacent free pages for each entry, and large entries would make
 * the file grow past every hole that is a little too small. So a row is cut into pieces, and since
 * LMDB has no checksums, each piece carries its own:
 *
 *     key:    space, 0, the row's key; and for each piece but the first 0, its number in hex
 *     value:  CRC-32 of the key and all that follows | CRC-32 of the space | pieces | bytes
 *
 * The second sum says whom a damaged piece belongs to. Damage that cannot be pinned on one space
 * could hide a row of any, and so condemns the whole store.
 */
import { crc32 } from 'node:zlib';
import type { RootDatabase } from 'lmdb';
import { invariant } from '../base/assert.js';
import type { StoredSpace } from './store.js';

export type RowDatabase = RootDatabase<Buffer, Buffer>;

/** The last write to each row, by id. A removal has no value. */
export type Writes = Map<string, Uint8Array | undefined>;

/** A write to LMDB. A removal has no value. */
export interface Piece {
  key: Buffer;
  value: Buffer | undefined;
}

export interface Contents {
  spaces: StoredSpace[];
  /** By space, the keys of the pieces that make no sound row. */
  damaged: Map<string, Buffer[]>;
  /** By id, how many pieces each row has that has more than one. */
  pieceCounts: Map<string, number>;
  /** The writes to tables that are in the WAL. */
  tableWrites: Writes;
}

export const HEADER_BYTES = 10;
/** With both LMDB's header and ours, a piece fills 64 KiB of pages. */
const PIECE_BYTES = 64 * 1024 - 64;
const ROW_ID = /^[^\0\x80-\uffff]{0,255}\0[^\0\x80-\uffff]{0,255}$/;

export function rowId(space: string, key: string): string {
  const id = `${space}\0${key}`;
  invariant(ROW_ID.test(id), 'the names of a space and of a row are short ASCII');
  return id;
}

/** The writes that set or remove a row of a space. Brings `pieceCounts` up to date. */
export function encodeRow(
  id: string,
  bytes: Uint8Array | undefined,
  pieceCounts: Contents['pieceCounts'],
): Piece[] {
  const pieces: Piece[] = [];
  const count = piecesOf(bytes);
  const oldCount = pieceCounts.get(id) ?? 1;
  if (count > 1) pieceCounts.set(id, count);
  else if (oldCount > 1) pieceCounts.delete(id);
  for (let i = 0; i < Math.max(count, oldCount); i++) {
    const key = Buffer.from(pieceId(id, i), 'latin1');
    pieces.push({ key, value: i < count ? encodePiece(key, bytes!, i, count) : undefined });
  }
  return pieces;
}

/** Reads the spaces from these runs of pieces. Throws if the store as a whole cannot be trusted. */
export function readRows(runs: Iterable<Piece>[]): Contents {
  const contents: Contents = {
    spaces: [],
    damaged: new Map(),
    pieceCounts: new Map(),
    tableWrites: new Map(),
  };
  let current: StoredSpace | undefined;
  for (const { id, pieces } of groupedPieces(runs)) {
    const cut = id.indexOf('\0');
    const space = id.slice(0, cut);
    if (current?.space !== space) {
      contents.spaces.push((current = { space, rows: new Map(), damaged: false }));
    }
    if (pieces.every(({ key, value }) => isSound(key, value!, pieces.length))) {
      const parts = pieces.map(({ value }) => value!.subarray(HEADER_BYTES));
      current.rows.set(id.slice(cut + 1), parts.length > 1 ? Buffer.concat(parts) : parts[0]!);
      if (parts.length > 1) contents.pieceCounts.set(id, parts.length);
    } else {
      // A sound piece needs no such check, since its first sum covers its key and its second sum.
      if (!pieces.every(({ key, value }) => isOwned(key, value!)))
        throw new Error('a row does not say whose it is');
      if (!current.damaged) contents.damaged.set(space, []);
      current.damaged = true;
      contents.damaged.get(space)!.push(...pieces.map(({ key }) => key));
    }
  }
  return contents;
}

function* groupedPieces(runs: Iterable<Piece>[]): Generator<{ id: string; pieces: Piece[] }> {
  let row: { id: string; pieces: Piece[] } | undefined;
  for (const run of runs) {
    for (const piece of run) {
      const id = piece.key.toString('latin1');
      if (!row || id !== pieceId(row.id, row.pieces.length)) {
        if (row) yield row;
        row = { id, pieces: [] };
      }
      row.pieces.push(piece);
    }
  }
  if (row) yield row;
}

function pieceId(id: string, index: number): string {
  return index === 0 ? id : `${id}\0${index.toString(16).padStart(4, '0')}`;
}

/** How many pieces a row needs. */
export function piecesOf(row: Uint8Array | undefined): number {
  return row ? Math.ceil(row.length / PIECE_BYTES) || 1 : 0;
}

/** How many pieces the row has, according to this one. */
export function countPieces(value: Buffer): number {
  return value.readUInt16LE(8);
}

export function encodePiece(key: Buffer, row: Uint8Array, index: number, count: number): Buffer {
  const bytes = count > 1 ? row.subarray(index * PIECE_BYTES, (index + 1) * PIECE_BYTES) : row;
  const value = Buffer.allocUnsafe(HEADER_BYTES + bytes.length);
  value.set(bytes, HEADER_BYTES);
  value.writeUInt16LE(count, 8);
  value.writeUInt32LE(spaceSum(key), 4);
  value.writeUInt32LE(pieceSum(key, value), 0);
  return value;
}

export function isSound(key: Buffer, value: Buffer, count: number): boolean {
  if (value.length < HEADER_BYTES) return false;
  return countPieces(value) === count && value.readUInt32LE(0) === pieceSum(key, value);
}

/** Whether the piece belongs to the space or table that its key names. */
export function isOwned(key: Buffer, value: Buffer): boolean {
  return value.length >= HEADER_BYTES && value.readUInt32LE(4) === spaceSum(key) && key.includes(0);
}

function spaceSum(key: Buffer): number {
  return crc32(key.subarray(0, key.indexOf(0) + 1));
}

function pieceSum(key: Buffer, value: Buffer): number {
  return crc32(value.subarray(4), crc32(key));
}
