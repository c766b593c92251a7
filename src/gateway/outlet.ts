/** The body of a response, as frames. Writers wait while the page is behind, and a page that stalls is cut off. */
import { setMaxListeners } from 'node:events';
import { HEARTBEAT_MS, type Frame } from '../browser/protocol.js';

/** What may wait here, besides one frame. A page shows progress by reading this much. */
const BUFFER_BYTES = 64 * 1024;

export class Outlet {
  readonly body: ReadableStream<Uint8Array>;
  /** Aborted once no more frames are taken. */
  readonly signal: AbortSignal;
  private readonly ending = new AbortController();
  private controller!: ReadableStreamDefaultController<Uint8Array>;
  private unsent = '';
  private rest: Uint8Array | undefined;
  private wanted = false;
  private finished = false;
  private waiters: (() => void)[] = [];
  private stall: NodeJS.Timeout | undefined;
  private heartbeat: NodeJS.Timeout | undefined;

  /** `onFinish` is called once the outlet holds nothing more. */
  constructor(
    private readonly asEvents: boolean,
    private readonly stallMs: number,
    private readonly onFinish: () => void,
  ) {
    this.signal = this.ending.signal;
    setMaxListeners(0, this.signal);
    const beat = () => this.full || this.put(asEvents ? ':\n\n' : '\n');
    this.body = new ReadableStream<Uint8Array>(
      {
        start: (controller) => void (this.controller = controller),
        pull: () => {
          this.wanted = true;
          if (!this.signal.aborted) this.heartbeat ??= setInterval(beat, HEARTBEAT_MS).unref();
          this.flush();
        },
        cancel: () => this.finish(),
      },
      { highWaterMark: 0 },
    );
  }

  get full(): boolean {
    return this.unsent.length + (this.rest?.length ?? 0) >= BUFFER_BYTES && !this.signal.aborted;
  }

  /** Takes the frame even if it is full. */
  write(frame: Frame): void {
    this.writeJson(JSON.stringify(frame));
  }

  writeJson(json: string): void {
    this.put(this.asEvents ? `data: ${json}\n\n` : `${json}\n`);
  }

  async send(frame: Frame): Promise<void> {
    while (this.full) await this.room();
    this.write(frame);
  }

  /** Resolves when it may no longer be full. */
  room(): Promise<void> {
    return new Promise((resolve) => this.waiters.push(resolve));
  }

  /** The page still gets what has been written. */
  end(): void {
    this.stop();
    this.flush();
  }

  /** The page gets no more. */
  cut(): void {
    if (this.finished) return;
    if (this.unsent || this.rest) this.controller.error(new Error('The page does not read.'));
    else this.controller.close();
    this.finish();
  }

  private put(text: string): void {
    if (this.signal.aborted) return;
    this.unsent += text;
    this.flush();
  }

  private flush(): void {
    if (this.finished) return;
    if (this.wanted && (this.rest || this.unsent)) {
      const bytes = this.rest ?? Buffer.from(this.unsent);
      if (!this.rest) this.unsent = '';
      this.rest = bytes.length > BUFFER_BYTES ? bytes.subarray(BUFFER_BYTES) : undefined;
      this.wanted = false;
      clearTimeout(this.stall);
      this.stall = undefined;
      this.controller.enqueue(this.rest ? bytes.subarray(0, BUFFER_BYTES) : bytes);
      if (!this.full) this.wake();
    }
    if (this.rest || this.unsent) this.stall ??= setTimeout(() => this.cut(), this.stallMs).unref();
    else if (this.signal.aborted) this.cut();
  }

  private wake(): void {
    if (this.waiters.length > 0) for (const resolve of this.waiters.splice(0)) resolve();
  }

  private stop(): void {
    clearInterval(this.heartbeat);
    this.ending.abort();
    this.wake();
  }

  private finish(): void {
    if (this.finished) return;
    this.finished = true;
    this.unsent = '';
    this.rest = undefined;
    clearTimeout(this.stall);
    this.stop();
    this.onFinish();
  }
}
