import { context, propagation, trace } from '@opentelemetry/api';
import { z } from 'zod';
import { DarxError } from '../base/errors.js';
import type { DarxClient } from '../client/client.js';
import { HandlerError } from '../mapping/failure.js';
import { json, type Incoming, type Route } from './listener.js';
import { fromTaggedJson, toTaggedJson } from '../mapping/tagged-json.js';

const Body = z.strictObject(
  { args: z.array(z.unknown()).default([]), timeoutMs: z.int().positive().optional() },
  { error: 'Write {"args": [1, "two"]}, with "timeoutMs" if you like, and nothing else.' },
);

/** A message as HTTP brings it, its arguments still in JSON. */
interface Message extends z.infer<typeof Body> {
  name: string;
  mode: 'call' | 'send';
  handler: string;
}

/** The routes that call and send. */
export function messageRoutes(client: DarxClient): Route[] {
  return (['call', 'send'] as const).map((mode) => ({
    method: 'POST',
    path: new RegExp(`^/v1/agents/([^/]+)/${mode}/([^/]+)$`),
    async answer(incoming) {
      const [name = '', handler = ''] = incoming.params;
      const body = await incoming.body(Body);
      const reply = await deliver(client, { name, mode, handler, ...body }, incoming);
      if (mode === 'send') return json({}, 202);
      return json(reply === undefined ? {} : { result: toTaggedJson(reply) });
    },
  }));
}

/** Resolves with the reply of a call. What the handler throws becomes a `HANDLER_ERROR`. */
export async function deliver(
  client: DarxClient,
  { name, mode, handler, args, timeoutMs }: Message,
  { headers, signal }: Incoming,
): Promise<unknown> {
  const values = args.map((arg, i) => fromTaggedJson(arg, `args[${i}]`));
  const idempotencyKey = readIdempotencyKey(headers['idempotency-key']);
  const agent = client.findTask(name).with({ timeoutMs, idempotencyKey, signal });
  // Where HTTP is instrumented, its span already descends from the caller's.
  const active = context.active();
  const traced = trace.getSpan(active) ? active : propagation.extract(active, headers);
  try {
    return await context.with(traced, () =>
      mode === 'call'
        ? agent.sendSyncMessage(handler, ...values)
        : agent.sendAsyncMessage(handler, ...values),
    );
  } catch (thrown) {
    throw thrown instanceof DarxError ? thrown : new HandlerError(thrown);
  }
}

/** Some clients put the key in quotes and some do not, and both mean the same key. */
function readIdempotencyKey(header: string | string[] | undefined): string | undefined {
  if (header === undefined) return undefined;
  const key = String(header).replace(/^"(.*)"$/, '$1');
  if (/^[ !#-[\]-~]{1,255}$/.test(key)) return key;
  throw new DarxError(
    'INVALID_ARGUMENT',
    'Idempotency-Key must be 1 to 255 printable ASCII characters, with no quote or backslash. A UUID will do.',
  );
}
