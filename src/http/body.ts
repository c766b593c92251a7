import type { IncomingMessage } from 'node:http';
import { finished } from 'node:stream';
import type { z } from 'zod';
import { DarxError } from '../base/errors.js';
import { HttpError } from './failure.js';
import { HTTP_LIMITS } from './limits.js';

/** Reads request bodies, with a bound on each and on all whose requests are still open. */
export class BodyReader {
  private heldBytes = 0;

  /** An empty body counts as `{}`. The bytes count against the bound until `ended` aborts. */
  async json<T>(request: IncomingMessage, ended: AbortSignal, schema: z.ZodType<T>): Promise<T> {
    const bytes = await this.read(request, ended);
    const type = request.headers['content-type'] ?? '';
    if (bytes.length > 0 && !/^application\/json\s*(;|$)/i.test(type)) {
      throw new HttpError(
        'UNSUPPORTED_MEDIA_TYPE',
        'The body must be JSON. Send it with "Content-Type: application/json".',
      );
    }
    let json: unknown;
    try {
      json = JSON.parse(new TextDecoder('utf-8', { fatal: true }).decode(bytes) || '{}');
    } catch (error) {
      const { message } = error as Error;
      throw new DarxError('INVALID_ARGUMENT', `The body is not JSON in UTF-8: ${message}`);
    }
    const parsed = schema.safeParse(json);
    if (parsed.success) return parsed.data;
    const { path, message } = parsed.error.issues[0]!;
    const where = path.length === 0 ? 'The body' : `"${path.join('.')}" in the body`;
    throw new DarxError('INVALID_ARGUMENT', `${where} is wrong. ${message}`);
  }

  private read(request: IncomingMessage, ended: AbortSignal): Promise<Buffer> {
    return new Promise((resolve, reject) => {
      ended.throwIfAborted();
      const chunks: Buffer[] = [];
      let size = 0;
      // The rest of a refused body is read and dropped, so that its sender gets to hear the answer.
      const stop = (error: unknown) => {
        request.off('data', keep).resume();
        chunks.length = 0;
        this.heldBytes -= size;
        size = 0;
        reject(error);
      };
      const keep = (chunk: Buffer) => {
        chunks.push(chunk);
        size += chunk.length;
        this.heldBytes += chunk.length;
        if (size > HTTP_LIMITS.bodyBytes) stop(tooLarge());
        else if (this.heldBytes > HTTP_LIMITS.openBodiesBytes) stop(tooBusy());
      };
      if (Number(request.headers['content-length']) > HTTP_LIMITS.bodyBytes) throw tooLarge();
      ended.addEventListener('abort', () => stop(ended.reason));
      request.on('data', keep);
      finished(request, (error) =>
        error ? stop(error) : resolve(Buffer.concat(chunks.splice(0))),
      );
    });
  }
}

function tooLarge(): DarxError {
  return new DarxError(
    'TOO_LARGE',
    `The body is larger than ${HTTP_LIMITS.bodyBytes} bytes. Send the data in several messages.`,
  );
}

function tooBusy(): DarxError {
  return new DarxError(
    'LIMIT_EXCEEDED',
    `The open requests hold more than ${HTTP_LIMITS.openBodiesBytes} bytes. Try again shortly.`,
  );
}
