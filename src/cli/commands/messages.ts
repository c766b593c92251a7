import type { Command } from 'commander';
import { taskByName } from '../../client/by-name.js';
import { eventToJson } from '../../mapping/results.js';
import { toTaggedJson } from '../../mapping/tagged-json.js';
import { clientCommand, type Session } from '../client-command.js';
import * as read from '../config/values.js';
import { printJson } from '../output.js';
import { aborted, interruption } from '../process.js';

export type Message = [name: string, handler: string, args: unknown[]];
export type SenderOptions = { idempotencyKey?: string; start?: true };

const START = ['--start', 'start the keyed agent Type/key if need be'] as const;

export function defineSender(command: Command): Command {
  return command
    .option(...START)
    .option('--idempotency-key <KEY>', 'a message with this key is handled only once');
}

export function defineMessage(command: Command): Command {
  return defineSender(command).argument(
    '[json...]',
    "the handler's arguments, each one JSON value",
    (text, earlier: unknown[] = []) => [
      ...earlier,
      read.argument(`Argument ${earlier.length + 1}`, read.json)(text),
    ],
  );
}

export function receiver({ darx, values, options }: Session<SenderOptions>, name: string) {
  const { idempotencyKey, start = false } = options;
  return taskByName(darx, name, start).with({ timeoutMs: values.timeout, idempotencyKey });
}

export const call = clientCommand<Message, SenderOptions>({
  usage: 'call <name> <handler>',
  summary: 'send a message, and print the reply',
  examples: [
    'darx call hits add 1',
    `darx call Cart/alice add '"socks"' --start`,
    `darx call shop order '"socks"' '{"size": 42}' --idempotency-key order-17`,
  ],
  define: defineMessage,
  async run(session, [name, handler, args]) {
    const reply = await receiver(session, name).sendSyncMessage(handler, ...args);
    const json = reply === undefined ? undefined : toTaggedJson(reply);
    session.report(json, () => json !== undefined && printJson(json, 2));
  },
});

export const send = clientCommand<Message, SenderOptions>({
  usage: 'send <name> <handler>',
  summary: 'send a message, and wait only until the group holds it',
  examples: ['darx send hits add 1'],
  define: defineMessage,
  async run(session, [name, handler, args]) {
    await receiver(session, name).sendAsyncMessage(handler, ...args);
    session.report({ sent: true }, `Sent ${handler} to ${name}.`);
  },
});

export const subscribe = clientCommand<[name: string], SenderOptions & { after?: number }>({
  usage: 'subscribe <name>',
  summary: "print an agent's events, one a line, until Ctrl-C",
  examples: ['darx subscribe auction', 'darx subscribe auction --after 0 --json'],
  define: (command) =>
    command
      .option(...START)
      .option(
        '--after <SERIAL>',
        'start after this event (default: now)',
        read.argument('--after', read.integer(0)),
      ),
  async run(session, [name]) {
    const { options, report } = session;
    const stopped = interruption();
    await new Promise((resolve, reject) => {
      const show = (value: unknown, serial: number) => {
        const json = eventToJson(value, serial);
        report(json, () => printJson(json.event));
        if (process.stdout.errored) resolve(undefined);
      };
      receiver(session, name)
        .subscribe(show, { after: options.after, onError: reject })
        .catch(reject);
      void aborted(stopped).then(resolve);
    });
  },
});
