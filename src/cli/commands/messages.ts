import type { Command } from 'commander';
import { toTaggedJson } from '../../mapping/tagged-json.js';
import { clientCommand, type Session } from '../client-command.js';
import * as read from '../config/values.js';
import { printJson } from '../output.js';
import { aborted, interruption } from '../process.js';

type Message = [name: string, handler: string, args: unknown[]];
type MessageOptions = { idempotencyKey?: string };

function defineMessage(command: Command): Command {
  return command
    .argument(
      '[json...]',
      "the handler's arguments, each one JSON value",
      (text, earlier: unknown[] = []) => [
        ...earlier,
        read.argument(`Argument ${earlier.length + 1}`, read.json)(text),
      ],
    )
    .option('--idempotency-key <KEY>', 'a message with this key is handled only once');
}

function receiver({ darx, values, options }: Session<MessageOptions>, name: string) {
  const { idempotencyKey } = options;
  return darx.findTask(name).with({ timeoutMs: values.timeout, idempotencyKey });
}

export const call = clientCommand<Message, MessageOptions>({
  usage: 'call <name> <handler>',
  summary: 'send a message, and print the reply',
  examples: [
    'darx call hits add 1',
    `darx call shop order '"socks"' '{"size": 42}' --idempotency-key order-17`,
  ],
  define: defineMessage,
  async run(session, [name, handler, args]) {
    const reply = await receiver(session, name).sendSyncMessage(handler, ...args);
    const json = reply === undefined ? undefined : toTaggedJson(reply);
    session.report(json, () => json !== undefined && printJson(json, 2));
  },
});

export const send = clientCommand<Message, MessageOptions>({
  usage: 'send <name> <handler>',
  summary: 'send a message, and wait only until the group holds it',
  examples: ['darx send hits add 1'],
  define: defineMessage,
  async run(session, [name, handler, args]) {
    await receiver(session, name).sendAsyncMessage(handler, ...args);
    session.report({ sent: true }, `Sent ${handler} to ${name}.`);
  },
});

export const subscribe = clientCommand<[name: string], { after?: number }>({
  usage: 'subscribe <name>',
  summary: "print an agent's events, one a line, until Ctrl-C",
  examples: ['darx subscribe auction', 'darx subscribe auction --after 0 --json'],
  define: (command) =>
    command.option(
      '--after <SERIAL>',
      'start after this event (default: now)',
      read.argument('--after', read.integer(0)),
    ),
  async run({ task, options, report }, [name]) {
    const stopped = interruption();
    await new Promise((resolve, reject) => {
      const show = (value: unknown, serial: number) => {
        const event = toTaggedJson(value);
        report({ serial, event }, () => printJson(event));
        if (process.stdout.errored) resolve(undefined);
      };
      task(name).subscribe(show, { after: options.after, onError: reject }).catch(reject);
      void aborted(stopped).then(resolve);
    });
  },
});
