/** What a server's main thread and its voucher's thread share. */
import { FIXED_LIMITS, type Limits } from '../../base/limits.js';
import type { LogOptions } from '../../base/logger.js';
import type { Identity } from '../../base/voucher.js';
import type { SecurityOptions } from '../../transport/security.js';

export interface Settings {
  security: SecurityOptions;
  limits: Limits;
  log?: LogOptions;
  /** Whether the process is darx's own, and so may be ended. */
  endsProcess?: boolean;
}

export interface WorkerData extends Settings {
  identity: Identity;
  memory: SharedArrayBuffer;
}

/** Without an address, the peer is to be forgotten. */
export type Order = [id: string, address: string, run: string] | [id: string];

/** The worker writes `blockedMs`, and the main thread the rest. */
export const Slot = {
  pulsedAt: 0,
  handlers: 1,
  inHandler: 2,
  debugged: 3,
  blockedMs: 4,
} as const;

const NUMBERS_BYTES = Object.keys(Slot).length * Float64Array.BYTES_PER_ELEMENT;
/** A length, and that many characters. */
const TEXT_UNITS = 1 + FIXED_LIMITS.nameBytes;

/** Plain reads and writes will do: the worker relies only on what has not changed for a while. */
export class Shared {
  readonly numbers: Float64Array;
  readonly agent: SharedText;
  readonly handler: SharedText;

  constructor(readonly memory = new SharedArrayBuffer(NUMBERS_BYTES + 4 * TEXT_UNITS)) {
    this.numbers = new Float64Array(memory, 0, Object.keys(Slot).length);
    this.agent = new SharedText(memory, NUMBERS_BYTES);
    this.handler = new SharedText(memory, NUMBERS_BYTES + 2 * TEXT_UNITS);
  }
}

class SharedText {
  private readonly units: Uint16Array;
  private written = '';

  constructor(memory: SharedArrayBuffer, offset: number) {
    this.units = new Uint16Array(memory, offset, TEXT_UNITS);
  }

  write(text: string): void {
    if (text === this.written) return;
    this.written = text;
    const length = (this.units[0] = Math.min(text.length, TEXT_UNITS - 1));
    for (let i = 0; i < length; i++) this.units[i + 1] = text.charCodeAt(i);
  }

  read(): string {
    return String.fromCharCode(...this.units.subarray(1, 1 + this.units[0]!));
  }
}

/** Milliseconds on a monotonic clock that is the same in all threads. */
export function sharedNow(): number {
  return Number(process.hrtime.bigint()) / 1e6;
}
