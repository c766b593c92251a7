/**
 * A backup file. This is a stored format.
 *
 *     "darx backup 1\n", or 2 if it may have keyed agents
 *     records, each: a length (4 bytes, big-endian), that many packed bytes, and their SHA-256
 *
 * Each record but the last is a page of one agent's snapshot, or of a shard's agents. Agents are read
 * side by side, so their pages mingle, and a reading that a takeover cut short leaves pages that no
 * last one follows. The last record holds a digest of all the checksums before it, so none can go
 * missing or move.
 */
import { createHash } from 'node:crypto';
import { DarxError } from '../../base/errors.js';
import { pack, unpack } from '../../base/pack.js';
import type { BackupHead, BackupPage, KeyedPage } from '../protocol.js';

/** Where a backup goes. Writes may overlap in time, but never in place. */
export interface Sink {
  write(bytes: Uint8Array, position: number): Promise<void>;
}

/** Where a backup comes from. */
export interface Source {
  readonly name: string;
  readonly size: number;
  read(position: number, length: number): Promise<Uint8Array>;
}

/** One agent in a backup, and where its pages lie. */
export interface Section {
  head: BackupHead;
  pages: Place[];
}

/** Where a page of keyed agents lies, and the code that they need. */
export interface KeyedPlace extends Place, Pick<KeyedPage, 'type' | 'version'> {}

interface Place {
  position: number;
  length: number;
  checksum: Buffer;
}

/** `reading` tells the pages of one snapshot from all others. */
type Content = (BackupPage & { reading: number }) | KeyedPage | { digest: Uint8Array };

const VERSION = 2;
/** Release 1 reads this. */
const VERSION_WITHOUT_KEYED = 1;
const LONGEST_OPENING = 32;
const LENGTH_BYTES = 4;
const CHECKSUM_BYTES = 32;

const checksumOf = (bytes: Uint8Array): Buffer => createHash('sha256').update(bytes).digest();

export class BackupWriter {
  size = 0;
  private readonly digest = createHash('sha256');

  constructor(private readonly sink: Sink) {}

  begin(keyed: boolean): Promise<void> {
    return this.append(Buffer.from(`darx backup ${keyed ? VERSION : VERSION_WITHOUT_KEYED}\n`));
  }

  add(reading: number, page: BackupPage): Promise<void> {
    return this.record({ reading, ...page });
  }

  addKeyed(page: KeyedPage): Promise<void> {
    return this.record(page);
  }

  end(): Promise<void> {
    return this.record({ digest: this.digest.copy().digest() });
  }

  private record(content: Content): Promise<void> {
    const packed = pack(content);
    const length = Buffer.alloc(LENGTH_BYTES);
    const checksum = checksumOf(packed);
    length.writeUInt32BE(packed.length);
    this.digest.update(checksum);
    return this.append(Buffer.concat([length, packed, checksum]));
  }

  private append(bytes: Uint8Array): Promise<void> {
    const position = this.size;
    this.size += bytes.length;
    return this.sink.write(bytes, position);
  }
}

/**
 * Checks every byte, and lists the agents with groups of their own. The others are too many to keep,
 * and are shown to `keyed` page by page. `advanced` hears of each record, and may throw.
 */
export async function readSections(
  source: Source,
  advanced: () => void,
  keyed: (page: KeyedPage, place: KeyedPlace) => void,
): Promise<Section[]> {
  const begun = new Map<number, Section>();
  const sections: Section[] = [];
  const digest = createHash('sha256');
  for (let position = await readOpening(source); ; advanced()) {
    const length = (await readExactly(source, position, LENGTH_BYTES)).readUInt32BE();
    position += LENGTH_BYTES;
    const checksum = Buffer.from(await readExactly(source, position + length, CHECKSUM_BYTES));
    const place = { position, length, checksum };
    const content = await readContent(source, place);
    position += length + CHECKSUM_BYTES;
    if ('digest' in content) {
      if (!digest.digest().equals(content.digest)) throw damaged(source, 'a record is missing');
      if (position < source.size) throw damaged(source, 'it goes on past its end');
      return sections;
    }
    digest.update(checksum);
    if ('shard' in content) {
      keyed(content, { ...place, type: content.type, version: content.version });
      continue;
    }
    if (content.head) begun.set(content.reading, { head: content.head, pages: [] });
    const section = begun.get(content.reading);
    if (!section) throw damaged(source, 'a record is missing');
    section.pages.push(place);
    if (content.last) sections.push(section);
  }
}

/** Checks the page again, in case the file has changed since. */
export async function readPage(source: Source, place: Place): Promise<BackupPage> {
  const { head, chunks, last } = (await readContent(source, place)) as BackupPage;
  return { head, chunks, last };
}

export async function readKeyedPage(source: Source, place: Place): Promise<KeyedPage> {
  return (await readContent(source, place)) as KeyedPage;
}

async function readOpening(source: Source): Promise<number> {
  const bytes = await readExactly(source, 0, Math.min(source.size, LONGEST_OPENING));
  const [line, version] = /^darx backup ([1-9]\d*)\n/.exec(bytes.toString('latin1')) ?? [];
  if (line === undefined) throw damaged(source, 'it does not begin as a darx backup does');
  if (Number(version) <= VERSION) return line.length;
  throw new DarxError(
    'INCOMPATIBLE',
    `The backup ${source.name} has format ${version}, and this darx reads formats up to ${VERSION}. Use the newer darx that wrote it.`,
  );
}

async function readContent(source: Source, place: Place): Promise<Content> {
  const packed = await readExactly(source, place.position, place.length);
  if (checksumOf(packed).equals(place.checksum)) return unpack<Content>(packed);
  throw damaged(source, `the record at byte ${place.position} fails its checksum`);
}

async function readExactly(source: Source, position: number, length: number): Promise<Buffer> {
  const bytes = position + length <= source.size && (await source.read(position, length));
  if (!bytes || bytes.length < length) throw damaged(source, 'it is cut short');
  return Buffer.from(bytes.buffer, bytes.byteOffset, length);
}

function damaged({ name }: Source, why: string): DarxError {
  return new DarxError('STORAGE_DAMAGED', `The backup ${name} is damaged: ${why}. Use another.`);
}
