/**
 * Frames travel in pieces. Small frames that had to wait share a piece, since gRPC costs by the
 * message. A large frame is cut into several, so that no message is large and the receiver sees
 * signs of life while it arrives.
 */
import { DarxError } from '../base/errors.js';
import { FIXED_LIMITS } from '../base/limits.js';

/** The message of the same name in proto/darx/v1/transport.proto. */
export interface Piece {
  chunks: Uint8Array[];
  more?: boolean;
}

/** The most that an encoded piece takes. */
export const PIECE_BYTES = 1_000_000;
/** The most that protobuf adds to a chunk, and for `more`. */
const FIELD_BYTES = 4;

/** Turns frames into pieces, without copying them. */
export class Cutter {
  private readonly frames: Uint8Array[] = [];

  get isEmpty(): boolean {
    return this.frames.length === 0;
  }

  add(frame: Uint8Array): void {
    this.frames.push(frame);
  }

  /** Takes as much as fits in a piece. */
  cut(): Piece {
    let room = PIECE_BYTES - 2 * FIELD_BYTES;
    let whole = 0;
    for (const frame of this.frames) {
      if (frame.length > room) break;
      room -= frame.length + FIELD_BYTES;
      whole++;
    }
    const first = this.frames[0];
    if (whole > 0 || !first) return { chunks: this.frames.splice(0, whole) };
    this.frames[0] = first.subarray(room);
    return { chunks: [first.subarray(0, room)], more: true };
  }

  clear(): void {
    this.frames.length = 0;
  }
}

/** Turns pieces back into frames. Only a frame that was cut is copied. */
export class Joiner {
  private parts: Uint8Array[] = [];
  private bytes = 0;

  constructor(private readonly mostBytes: number = FIXED_LIMITS.frameBytes) {}

  /** The frames that `piece` completes. Throws PROTOCOL if a frame grows past the limit. */
  join({ chunks, more }: Piece): Uint8Array[] {
    if (!more && this.bytes === 0) return chunks;
    const frames: Uint8Array[] = [];
    chunks.forEach((chunk, at) => {
      this.bytes += chunk.length;
      if (this.bytes > this.mostBytes) {
        throw new DarxError('PROTOCOL', `it sent a frame of more than ${this.mostBytes} bytes`);
      }
      if (chunk.length > 0) this.parts.push(chunk);
      if (more && at === chunks.length - 1) return;
      frames.push(this.parts.length > 1 ? Buffer.concat(this.parts) : (this.parts[0] ?? chunk));
      this.parts = [];
      this.bytes = 0;
    });
    return frames;
  }
}
