import { z } from 'zod';
import { beginByName } from '../client/by-name.js';
import type { DarxClient } from '../client/client.js';
import { blameHandler } from '../mapping/failure.js';
import { argsFromJson, replyToJson } from '../mapping/results.js';
import { fromTaggedJson } from '../mapping/tagged-json.js';
import { traced } from '../mapping/traced.js';
import { json, type Incoming, type Route } from './listener.js';
import { agentRoute, taskOf } from './request.js';

function bodyWith<Shape extends z.ZodRawShape>(shape: Shape, example: string) {
  return z.strictObject(
    { ...shape, timeoutMs: z.int().positive().optional() },
    { error: `Write ${example}, with "timeoutMs" if you like, and nothing else.` },
  );
}

const Body = bodyWith({ args: z.array(z.unknown()).default([]) }, '{"args": [1, "two"]}');
const Signal = bodyWith({ value: z.unknown().optional() }, '{"value": 1}');
const Terminate = bodyWith({ force: z.boolean().default(false) }, '{"force": true}');
const Cancel = bodyWith({}, '{}');

/** A message as HTTP brings it, its arguments still in JSON. */
interface Message extends z.infer<typeof Body> {
  name: string;
  mode: 'call' | 'send';
  handler: string;
}

/** The routes that send an agent something. */
export function messageRoutes(client: DarxClient): Route[] {
  const plain = (mode: Message['mode']) =>
    agentRoute('POST', `${mode}/*`, async (incoming) => {
      const [name = '', handler = ''] = incoming.params;
      const body = await incoming.body(Body);
      const reply = await deliver(client, { name, mode, handler, ...body }, incoming);
      return mode === 'send' ? json({}, 202) : json(replyToJson(reply));
    });
  return [
    plain('call'),
    plain('send'),
    agentRoute('POST', 'begin/*', async (incoming) => {
      const [name = '', handler = ''] = incoming.params;
      const { args, timeoutMs } = await incoming.body(Body);
      const task = taskOf(client, name, incoming, timeoutMs);
      const values = argsFromJson(args);
      const begun = traced(incoming.headers, () => beginByName(task, handler, values));
      return json({ id: (await begun.catch(blameHandler)).id }, 202);
    }),
    agentRoute('POST', 'signal/*', async (incoming) => {
      const [name = '', signal = ''] = incoming.params;
      const { value, timeoutMs } = await incoming.body(Signal);
      const given = value === undefined ? value : fromTaggedJson(value, 'value');
      await taskOf(client, name, incoming, timeoutMs).signal(signal, given).catch(blameHandler);
      return json({}, 202);
    }),
    agentRoute('POST', 'jobs/*/cancel', async (incoming) => {
      const [name = '', id = ''] = incoming.params;
      const { timeoutMs } = await incoming.body(Cancel);
      await taskOf(client, name, incoming, timeoutMs).job(id).cancel();
      return json({}, 202);
    }),
    agentRoute('POST', 'terminate', async (incoming) => {
      const [name = ''] = incoming.params;
      const { force, timeoutMs } = await incoming.body(Terminate);
      await taskOf(client, name, incoming, timeoutMs).terminate({ force }).catch(blameHandler);
      return json({});
    }),
  ];
}

/** Resolves with the reply of a call. What the handler throws becomes a `HANDLER_ERROR`. */
export function deliver(
  client: DarxClient,
  { name, mode, handler, args, timeoutMs }: Message,
  incoming: Incoming,
): Promise<unknown> {
  const values = argsFromJson(args);
  const task = taskOf(client, name, incoming, timeoutMs);
  return traced(incoming.headers, () =>
    mode === 'call'
      ? task.sendSyncMessage(handler, ...values)
      : task.sendAsyncMessage(handler, ...values),
  ).catch(blameHandler);
}
