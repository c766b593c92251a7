/** Passes a page's messages on, in their order, and answers each as soon as it can. */
import { createHash } from 'node:crypto';
import { hasCode } from '../base/assert.js';
import type { Frame, MessageItem } from '../browser/protocol.js';
import { beginByName } from '../client/by-name.js';
import { RemoteTask } from '../client/remote-task.js';
import { argsFromJson, replyToJson } from '../mapping/results.js';
import type { Admitted, Exchange } from './exchange.js';
import { blameAgent } from './failure.js';
import type { Grant } from './options.js';

/** A call that takes longer than this no longer holds up the page's next messages. */
const SLOW_CALL_MS = 50;

export async function serveMessages(
  exchange: Exchange,
  page: string,
  admitted: Admitted<MessageItem>[],
): Promise<void> {
  const answers = admitted.map(({ id, item, grant }) =>
    exchange.settle(id, deliver(exchange, page, item, grant)),
  );
  const { item } = admitted[0]!;
  const slow = admitted.some((one) => one.item.action === 'call')
    ? setTimeout(() => void confirmHeld(exchange, item.name), SLOW_CALL_MS)
    : undefined;
  await Promise.all(answers);
  clearTimeout(slow);
}

/** It must hand a message to the client before its first `await`, or the order would be lost. */
async function deliver(
  exchange: Exchange,
  page: string,
  item: MessageItem,
  grant: Grant<unknown>,
): Promise<Frame['end']> {
  if ('job' in item) {
    const [job, status] = await exchange.job(item.name, item.job, grant);
    return replyToJson(item.action === 'cancel' ? await job.cancel() : status);
  }
  const { action, handler } = item;
  const { caller } = grant;
  const args = argsFromJson(item.args);
  let task = exchange.task(item).with({ idempotencyKey: scopedKey(item.key, caller, page) });
  if (caller !== undefined) task = RemoteTask.onBehalfOf(task, caller);
  const ask = {
    call: () => task.sendSyncMessage(handler, ...args),
    send: () => task.sendAsyncMessage(handler, ...args),
    begin: () => beginByName(task, handler, args).then(({ id }) => id),
    signal: () => task.signal(handler, args[0]),
  }[action];
  return replyToJson(await ask().catch(blameAgent));
}

/** An agent has one set of keys for all senders. No page can name another user's, nor the back end's. */
function scopedKey(key: string, caller: string | undefined, page: string): string {
  const scoped = JSON.stringify(caller === undefined ? [null, page, key] : [caller, key]);
  return `page:${createHash('sha256').update(scoped).digest('base64url')}`;
}

/**
 * A call has no answer until it has run. But an agent takes a client's messages in order, and refuses
 * one without a handler as it arrives, once all before it is committed. So that refusal is a receipt.
 */
async function confirmHeld(exchange: Exchange, name: string): Promise<void> {
  await exchange
    .task({ name, start: false })
    .sendAsyncMessage('#receipt')
    .catch((error: unknown) => {
      if (hasCode(error, 'UNKNOWN_HANDLER')) exchange.outlet.write({ held: true });
    });
}
