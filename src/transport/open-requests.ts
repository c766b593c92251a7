import type { Http2Stream } from 'node:http2';
import { Metadata, status, type StatusObject } from '@grpc/grpc-js';
import type { Outcome } from '../base/errors.js';

const MiB = 1024 * 1024;

/** The bounds of RPCs other than pipes. docs/grpc.md says what happens past each. */
export const RPC_LIMITS = {
  /** One request: the largest message by default, with room for base64. */
  requestBytes: 24 * MiB,
  /** The requests of all open RPCs, from their first byte on. */
  openRequestsBytes: 96 * MiB,
  /** On a connection that has shown a good credential. */
  perConnection: 1024,
  /** RPCs of darx.v1.Agents that one server works on. */
  open: 4096,
  /** In one request, reply or part. Many more would hold a server up for seconds. */
  values: 400_000,
} as const;

/** What a failed RPC says beside its status. */
export function trailersOf(code: string, outcome?: Outcome): Metadata {
  const trailers = new Metadata();
  trailers.set('darx-code', code);
  if (outcome) trailers.set('darx-outcome', outcome);
  return trailers;
}

/** Bounds the bytes of requests. grpc-js bounds each, but not their sum. */
export class OpenRequests {
  private heldBytes = 0;

  /** Counts what arrives until the stream closes. Give the result each message, which may have been compressed. */
  watch(stream: Http2Stream, refuse: (why: StatusObject) => void): (message: unknown) => void {
    let size = 0;
    let over = stream.destroyed;
    const release = (): void => {
      if (!over) this.heldBytes -= size;
      over = true;
    };
    const add = (bytes: number): void => {
      if (over) return;
      size += bytes;
      this.heldBytes += bytes;
      if (this.heldBytes <= RPC_LIMITS.openRequestsBytes) return;
      release();
      refuse({
        code: status.RESOURCE_EXHAUSTED,
        details: `The open requests hold more than ${RPC_LIMITS.openRequestsBytes} bytes. Try again shortly.`,
        metadata: trailersOf('LIMIT_EXCEEDED', 'not-handled'),
      });
    };
    stream.on('data', (chunk: Buffer) => add(chunk.length)).once('close', release);
    return (message) => {
      if (message instanceof Uint8Array && message.length > size) add(message.length - size);
    };
  }
}
