/** The requests of a link, in both directions, and what their answers show of the way there. */
import { messageOf } from '../base/assert.js';
import { DarxError, type ErrorCode } from '../base/errors.js';
import type { Limits } from '../base/limits.js';

/** What the requests need of their link. */
interface Carrier {
  readonly closed: boolean;
  send(notice: readonly [op: string, ...args: unknown[]], bytes?: number): void;
  flush(): void;
}

interface Asked {
  resolve(value: unknown): void;
  reject(error: DarxError): void;
  /** How many bytes the link had written once it had left. Its answer shows that they have arrived. */
  writtenBytes: number;
}

/** A client that gets nothing but heartbeats for this long after it wrote asks whether it is heard. */
const PING_AFTER_MS = 2000;
/** A ping waits behind all that was written before it, which may travel this slowly. */
const SLOWEST_BYTES_PER_MS = 16;

export class LinkRequests {
  private readonly asked = new Map<number, Asked>();
  private lastRequest = 0;
  /** The last request that has been written. */
  private lastWritten = 0;
  private writtenBytes = 0;
  private heardBytes = 0;
  /** Ticks, and not time, in which only heartbeats came while a write was in doubt. */
  private unheardTicks = 0;
  private pinging = false;

  constructor(private readonly link: Carrier) {}

  ask<T>(op: string, body?: unknown, bytes = 0): Promise<T> {
    return new Promise<T>((resolve, reject) => {
      if (this.link.closed)
        return reject(new DarxError('UNAVAILABLE', 'The connection is closed.'));
      this.asked.set(++this.lastRequest, { resolve, reject, writtenBytes: 0 });
      this.link.send(['ask', this.lastRequest, op, body], bytes);
    });
  }

  /** Takes the other end's answer to a request, or its refusal. */
  settle(id: unknown, result: unknown, refusal?: { code: unknown; text: unknown }): void {
    const asked = this.asked.get(id as number);
    if (!asked) return;
    this.asked.delete(id as number);
    this.heardBytes = Math.max(this.heardBytes, asked.writtenBytes);
    if (refusal) asked.reject(new DarxError(refusal.code as ErrorCode, String(refusal.text)));
    else asked.resolve(result);
  }

  /** Sends back the result of `work`, awaited, or its error. */
  async answer(id: number, work: () => unknown): Promise<void> {
    try {
      const result = await work();
      this.link.send(['answer', id, result], bytesIn(result));
    } catch (error) {
      const code = error instanceof DarxError ? error.code : 'INTERNAL';
      this.link.send(['refusal', id, code, messageOf(error)]);
    }
  }

  rejectAll(error: DarxError): void {
    for (const { reject } of this.asked.values()) reject(error);
    this.asked.clear();
  }

  /** A frame has left, with every request that was made so far. */
  noteWritten(bytes: number): void {
    this.writtenBytes += bytes;
    while (this.lastWritten < this.lastRequest) {
      const asked = this.asked.get(++this.lastWritten);
      if (asked) asked.writtenBytes = this.writtenBytes;
    }
  }

  /** More than a heartbeat has come, or there is a reason why nothing has. */
  noteProgress(): void {
    this.unheardTicks = 0;
  }

  /**
   * A server bears a client's silence for long, and its heartbeats go on meanwhile. So if only the way
   * to the server is cut, it is the client that must notice. Any answer will do, a refusal too.
   */
  isUnheard({ heartbeatMs, suspectMaxMs }: Limits): boolean {
    const unheardBytes = this.writtenBytes - this.heardBytes;
    const waitedMs = unheardBytes === 0 ? 0 : ++this.unheardTicks * heartbeatMs;
    const travelMs = unheardBytes / SLOWEST_BYTES_PER_MS;
    // A busy client pings too, since only the answer shows that what it wrote has arrived.
    if (Math.max(waitedMs, travelMs) >= PING_AFTER_MS && !this.pinging) {
      const ping = this.ask('ping');
      this.link.flush();
      const answered = (): void => {
        this.pinging = false;
      };
      this.pinging = true;
      ping.then(answered, answered);
    }
    return waitedMs > PING_AFTER_MS + suspectMaxMs + travelMs;
  }
}

/** The bytes within an answer, which are all that can make it large. */
function bytesIn(value: unknown): number {
  if (value instanceof Uint8Array) return value.length;
  if (typeof value !== 'object' || value === null) return 0;
  return Object.values(value).reduce((sum: number, part) => sum + bytesIn(part), 0);
}
