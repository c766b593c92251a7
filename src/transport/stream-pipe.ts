/**
 * A pipe on either end of a gRPC stream. grpc-js would buffer without end, so it gets one piece at
 * a time, and the next when that one has left. The rest waits here, where it is counted.
 */
import type { ClientDuplexStream, ServerDuplexStream } from '@grpc/grpc-js';
import { messageOf } from '../base/assert.js';
import { DarxError } from '../base/errors.js';
import { FIXED_LIMITS } from '../base/limits.js';
import type { Pipe, PipeEvents } from './network.js';
import { Cutter, Joiner, type Piece } from './pieces.js';

/** How long a closing pipe waits for another end that takes nothing. */
const LINGER_MS = 1000;

export class StreamPipe implements Pipe {
  events: PipeEvents | undefined;
  backlog = 0;
  /** While `closing`, the owner hears nothing more, and what it wrote still leaves. */
  private state: 'open' | 'closing' | 'over' = 'open';
  private readonly cutter = new Cutter();
  private readonly joiner = new Joiner();
  /** The payload of the piece that grpc-js holds, if it holds one. */
  private leavingBytes: number | undefined;
  private linger?: NodeJS.Timeout;

  /** `disconnect` destroys the connection. It may be called more than once. */
  constructor(
    private readonly stream: ClientDuplexStream<Piece, Piece> | ServerDuplexStream<Piece, Piece>,
    private readonly peer: string,
    private readonly disconnect: () => void,
  ) {
    stream.on('data', (piece: Piece) => this.receive(piece));
  }

  write(frame: Uint8Array): void {
    if (this.state !== 'open') return;
    if (frame.length > FIXED_LIMITS.frameBytes) {
      const message = `Cannot send ${this.peer} a frame of ${frame.length} bytes: the limit is ${FIXED_LIMITS.frameBytes}.`;
      return this.closeWith(new DarxError('TOO_LARGE', message));
    }
    this.backlog += frame.length;
    this.cutter.add(frame);
    this.pump();
  }

  close(): void {
    this.events = undefined;
    this.startClosing();
  }

  /** Closes the pipe in good order, though its owner did not ask for that. */
  closeWith(error: DarxError): void {
    if (this.state !== 'open') return;
    this.startClosing();
    queueMicrotask(() => this.events?.closed(error));
  }

  /** Nothing more can arrive or leave. */
  break(error: DarxError): void {
    const wasOpen = this.state === 'open';
    this.release();
    if (wasOpen) this.events?.closed(error);
  }

  private startClosing(): void {
    if (this.state !== 'open') return;
    this.state = 'closing';
    this.linger = setTimeout(() => this.release(), LINGER_MS);
    this.pump();
  }

  private release(): void {
    this.state = 'over';
    this.backlog = 0;
    this.cutter.clear();
    clearTimeout(this.linger);
    this.disconnect();
  }

  private pump(): void {
    if (this.leavingBytes !== undefined) return;
    if (this.cutter.isEmpty) {
      if (this.state === 'closing') this.stream.end();
      return;
    }
    const piece = this.cutter.cut();
    this.leavingBytes = 0;
    for (const chunk of piece.chunks) this.leavingBytes += chunk.length;
    this.stream.write(piece, this.left);
  }

  private readonly left = (error?: Error | null): void => {
    // After an error the stream ends, and says why.
    if (error || this.state === 'over') return;
    this.backlog -= this.leavingBytes ?? 0;
    this.leavingBytes = undefined;
    this.linger?.refresh();
    this.pump();
  };

  private receive(piece: Piece): void {
    if (this.state !== 'open') return;
    let frames: Uint8Array[];
    try {
      frames = this.joiner.join(piece);
    } catch (error) {
      return this.break(new DarxError('PROTOCOL', `Hung up on ${this.peer}: ${messageOf(error)}.`));
    }
    for (const frame of frames) if (this.state === 'open') this.events?.frame(frame);
    if (piece.more && this.state === 'open') this.events?.progress();
  }
}
