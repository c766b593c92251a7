/**
 * The write-ahead log: the commits since the last checkpoint.
 *
 * LMDB syncs twice for a commit, and rewrites a page for each row that it changes. Here a commit is
 * one synced write into a file that never changes its size.
 * A checkpoint moves the rows to LMDB and starts a new lap, from the top of the file.
 *
 * A disk writes a sector whole or not at all, so each sector has a checksum of its own. That tells a
 * commit which a crash cut short, and which nobody was told of, from one that has been damaged since.
 *
 *     sector   CRC-32 of all that follows | lap | the commit's first sector | its length | bytes
 *     commit   packed [row id, value or nil] pairs, from the start of a page on
 */
import { close, constants, fdatasync, openSync, readFileSync, write } from 'node:fs';
import { rmSync, statfsSync } from 'node:fs';
import { writeFile } from 'node:fs/promises';
import { promisify } from 'node:util';
import { crc32 } from 'node:zlib';
import { pack, unpack } from '../base/pack.js';
import type { Writes } from './rows.js';

const SECTOR_BYTES = 512;
/** A commit shares no page with an earlier one, which a crash in mid-write could then harm. */
const PAGE_SECTORS = 8;
const BLANK_SECTORS = 1024;
const AT = { lap: 4, first: 10, length: 12, bytes: 16 };
const ROOM = SECTOR_BYTES - AT.bytes;

/** Elsewhere the flag is missing, or leaves the data in the drive's cache. */
const SYNCING_WRITES = process.platform === 'linux' ? constants.O_DSYNC : 0;

const [writeAt, sync] = [promisify(write), promisify(fdatasync)];

/** What a file holds of one lap. */
export interface Lap {
  path: string;
  sectors: number;
  /** The last write to each row in its whole commits. */
  writes: Writes;
  /** Where the next commit would start. */
  next: number;
  /** The sectors after those commits that are damaged, or part of a commit that was cut short. */
  litter: number[];
}

export class Wal {
  private readonly file: number;

  private constructor(
    path: string,
    readonly sectors: number,
    private next = 0,
  ) {
    this.file = openSync(path, constants.O_WRONLY | SYNCING_WRITES);
  }

  /** Writes blank files. Returns none if there is no room for all, and for a checkpoint. */
  static async create(paths: string[], sectors: number): Promise<Wal[]> {
    const chunk = blank(BLANK_SECTORS);
    const chunks = Array.from({ length: sectors / BLANK_SECTORS }, () => chunk);
    try {
      for (const path of paths) await writeFile(path, chunks, { mode: 0o600, flush: true });
      const { bavail, bsize } = statfsSync(paths[0]!);
      if (bavail * bsize >= sectors * SECTOR_BYTES)
        return paths.map((path) => new Wal(path, sectors));
    } catch {
      // Whatever is wrong with the disk, the next commit to LMDB reports it.
    }
    for (const path of paths) rmSync(path, { force: true });
    return [];
  }

  /** Goes on after a crash. Litter is wiped, or it could pass for part of a later commit. */
  static async resume({ path, sectors, next, litter }: Lap): Promise<Wal> {
    const wal = new Wal(path, sectors, next);
    try {
      if (litter.length > 0) {
        await wal.write(blank(litter.at(-1)! + 1 - litter[0]!), litter[0]! * SECTOR_BYTES);
      }
      // The last commit counts from here on, though the crash may have come before its sync.
      await sync(wal.file);
      return wal;
    } catch (error) {
      await wal.close();
      throw error;
    }
  }

  /** Resolves once the writes are synced. Returns nothing if they do not fit in this lap. */
  append(lap: number, writes: Writes): Promise<void> | undefined {
    const first = this.next;
    const room = (this.sectors - first) * ROOM;
    let least = 0;
    for (const value of writes.values()) least += value?.length ?? 0;
    if (least > room) return undefined;
    const commit = pack(Array.from(writes, ([id, value]) => [id, value ?? null]));
    if (commit.length > room) return undefined;
    this.next = endOf(first, commit.length);
    return this.write(frame(lap, first, commit), first * SECTOR_BYTES);
  }

  /** For when a checkpoint has made all its commits needless. */
  rewind(): void {
    this.next = 0;
  }

  close(): Promise<void> {
    return promisify(close)(this.file);
  }

  private async write(bytes: Buffer, position: number): Promise<void> {
    for (let done = 0; done < bytes.length;) {
      const left = bytes.length - done;
      done += (await writeAt(this.file, bytes, done, left, position + done)).bytesWritten;
    }
    if (!SYNCING_WRITES) await sync(this.file);
  }
}

/**
 * Reads the whole commits of `lap`. Throws if one may have been lost. A lap
 * with no sectors has no commits, and the file is then a leftover of any length, or of a later lap.
 */
export function readWal(path: string, lap: number, sectors: number): Lap {
  const file = readFileSync(path);
  if (sectors > 0 && file.length !== sectors * SECTOR_BYTES)
    throw new Error('its WAL is cut short');
  const writes: Writes = new Map();
  let first = 0;
  for (let commit; first < sectors && (commit = commitAt(file, lap, first));) {
    for (const [id, value] of unpack<[string, Uint8Array | null][]>(commit)) {
      writes.set(id, value ?? undefined);
    }
    first = endOf(first, commit.length);
  }
  const litter: number[] = [];
  for (let number = first; (number + 1) * SECTOR_BYTES <= file.length; number++) {
    const head = headOf(file, number);
    if (head && head.lap > lap) throw new Error('rows.mdb is older than the WAL');
    if (head?.lap === lap && head.first > first) throw new Error('its WAL has a gap');
    if (!head || head.lap === lap) litter.push(number);
  }
  return { path, sectors, writes, next: first, litter };
}

/** Nothing if the commit that would start there was never written, or only in part. */
function commitAt(file: Buffer, lap: number, first: number): Buffer | undefined {
  const parts: Buffer[] = [];
  let length = 1;
  for (let number = first; parts.length * ROOM < length; number++) {
    const head = headOf(file, number);
    if (!head) throw new Error(`sector ${number} of its WAL fails its checksum`);
    if (head.lap !== lap || head.first !== first) return undefined;
    length = head.length;
    parts.push(sectorOf(file, number).subarray(AT.bytes));
  }
  return Buffer.concat(parts, length);
}

function headOf(file: Buffer, number: number) {
  const sector = sectorOf(file, number);
  if (sector.readUInt32LE(0) !== crc32(sector.subarray(AT.lap))) return undefined;
  return {
    lap: sector.readUIntLE(AT.lap, 6),
    first: sector.readUInt16LE(AT.first),
    length: sector.readUInt32LE(AT.length),
  };
}

function frame(lap: number, first: number, commit: Uint8Array): Buffer {
  const count = Math.ceil(commit.length / ROOM) || 1;
  const framed = Buffer.allocUnsafe(count * SECTOR_BYTES).fill(0, (count - 1) * SECTOR_BYTES);
  for (let number = 0; number < count; number++) {
    const sector = sectorOf(framed, number);
    sector.writeUIntLE(lap, AT.lap, 6);
    sector.writeUInt16LE(first, AT.first);
    sector.writeUInt32LE(commit.length, AT.length);
    sector.set(commit.subarray(number * ROOM, (number + 1) * ROOM), AT.bytes);
    sector.writeUInt32LE(crc32(sector.subarray(AT.lap)), 0);
  }
  return framed;
}

function blank(sectors: number): Buffer {
  return Buffer.alloc(sectors * SECTOR_BYTES, frame(0, 0, new Uint8Array()));
}

function sectorOf(file: Buffer, number: number): Buffer {
  return file.subarray(number * SECTOR_BYTES, (number + 1) * SECTOR_BYTES);
}

/** Where the commit after this one starts. */
function endOf(first: number, length: number): number {
  return first + PAGE_SECTORS * Math.ceil(length / ROOM / PAGE_SECTORS);
}
