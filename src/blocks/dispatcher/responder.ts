// The side of a dispatcher that answers: it runs the handler for each request to this member.
import { DarxError, decodeValue, encodeError } from '../../api.js';
import { encode } from '../common/checks.js';
import type { Connection } from '../channel/connection.js';
import { isFor, type RequestEnvelope } from './group-request.js';
import { BLOCK_LIMITS } from '../common/limits.js';
import type { Group } from '../common/membership.js';
import { decodeMessage, type Message } from '../channel/message.js';
import type { Address } from '../common/view.js';
import { Condition, pause } from '../common/waiting.js';

/** Answers a request. What it returns or throws goes to the caller. */
export type RequestHandler<Request, Reply> = (
  message: Message<Request>,
) => Reply | PromiseLike<Reply>;

/** @internal */
export class Responder<Request, Reply> {
  private readonly slotFreed = new Condition();
  private running = 0;

  constructor(
    private readonly group: Group,
    private readonly handler: RequestHandler<Request, Reply> | undefined,
    private readonly concurrency: number,
  ) {}

  /** While no slot is free the inbox waits, and flow control passes that on to the callers. */
  async admit(sender: Address, bytes: Uint8Array, connection: Connection): Promise<void> {
    const request = decodeValue(bytes) as RequestEnvelope;
    if (!isFor(request, connection.address)) return;
    await this.slotFreed.until(() => this.running < this.concurrency || !!connection.failure);
    if (connection.failure) return;
    this.running++;
    void connection.inbox
      .call(() => this.handle(sender, request, connection))!
      .then(() => {
        this.running--;
        this.slotFreed.notify();
      });
  }

  /** Lets a request that waits for a slot find that its connection has ended. */
  wake(): void {
    this.slotFreed.notify();
  }

  private async handle(
    sender: Address,
    request: RequestEnvelope,
    connection: Connection,
  ): Promise<void> {
    const { id, to, body } = request;
    const what = `a response of the ${this.group.label}`;
    let bytes: Uint8Array;
    try {
      if (!this.handler) {
        const message = `${connection.address} has no request handler. Exclude it from the request.`;
        throw new DarxError('UNSUPPORTED', message);
      }
      const destination = to?.length === 1 ? to[0] : undefined;
      const value = await this.handler(decodeMessage(body, sender, destination));
      if (id === undefined) return;
      bytes = encode({ id, value }, what);
    } catch (error) {
      if (id === undefined && this.handler) throw error;
      if (id === undefined) return;
      bytes = encode({ id, error: encodeError(error) }, what);
    }
    await this.respond(sender, bytes, connection);
  }

  /** The caller may wait without end while both are members, and it ignores a repeat. */
  private async respond(caller: Address, bytes: Uint8Array, connection: Connection): Promise<void> {
    while (!connection.failure && connection.members.includes(caller)) {
      try {
        return await connection.send({ lane: 'response', destination: caller, bytes });
      } catch {
        if (!connection.failure) await pause(this.group.darx, BLOCK_LIMITS.retryMs);
      }
    }
  }
}
