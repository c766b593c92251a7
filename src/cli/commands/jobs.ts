import { beginByName } from '../../client/by-name.js';
import type { Job, JobStatus } from '../../index.js';
import { partToJson, replyToJson } from '../../mapping/results.js';
import { clientCommand, type Session } from '../client-command.js';
import * as read from '../config/values.js';
import { printJson, printTable, warn } from '../output.js';
import { timeOf } from './inspect.js';
import {
  defineMessage,
  defineSender,
  receiver,
  type Message,
  type SenderOptions,
} from './messages.js';

type OfJob = [name: string, id: string];
/** The value is in an array, because commander turns a null into an empty string. */
type Signal = [name: string, signal: string, value?: [unknown]];

export const begin = clientCommand<Message, SenderOptions & { follow?: true }>({
  usage: 'begin <name> <handler>',
  summary: 'begin a job, and print its id',
  examples: ['darx begin Order/17 place --start', `darx begin chat answer '"Why?"' --follow`],
  define: (command) =>
    defineMessage(command).option('--follow', "go on to print the job's output and result"),
  async run(session, [name, handler, args]) {
    const { id } = await beginByName(receiver(session, name), handler, args);
    session.report({ id }, id);
    if (session.options.follow) await printOutput(session, session.task(name).job(id), 0);
  },
});

export const follow = clientCommand<OfJob, { after?: number }>({
  usage: 'follow <name> <id>',
  summary: "print a job's output as it comes, and then its result",
  examples: ['darx follow Order/17 "$id"', 'darx follow Order/17 "$id" --after 12 --json'],
  define: (command) =>
    command.option(
      '--after <SERIAL>',
      'start after this part (default: 0)',
      read.argument('--after', read.integer(0)),
    ),
  run: (session, [name, id]) =>
    printOutput(session, session.task(name).job(id), session.options.after ?? 0),
});

export const job = clientCommand<OfJob>({
  usage: 'job <name> <id>',
  summary: 'show how a job stands',
  examples: ['darx job Order/17 "$id"'],
  async run({ task, report }, [name, id]) {
    const status = await task(name).job(id).status();
    report(status, () => printStatus(status));
  },
});

export const cancel = clientCommand<OfJob>({
  usage: 'cancel <name> <id>',
  summary: 'cancel a job, unless it has ended',
  examples: ['darx cancel Order/17 "$id"'],
  async run({ task, report }, [name, id]) {
    await task(name).job(id).cancel();
    report({ sent: true }, `Asked ${name} to cancel job ${id}.`);
  },
});

export const signal = clientCommand<Signal, SenderOptions>({
  usage: 'signal <name> <signal>',
  summary: 'send a signal, which is kept until the agent waits for it',
  examples: [`darx signal Order/17 paid '{"amount": 30}'`],
  define: (command) =>
    defineSender(command).argument('[json]', 'its value', (text) => [
      read.argument('The value', read.json)(text),
    ]),
  async run(session, [name, signal, value]) {
    await receiver(session, name).signal(signal, value?.[0]);
    session.report({ sent: true }, `Sent the signal ${signal} to ${name}.`);
  },
});

async function printOutput({ report }: Session<object>, job: Job, after: number): Promise<void> {
  for await (const stored of job.output({ after })) {
    const part = partToJson(stored);
    report(part, () => {
      if ('value' in part) printJson(part.value);
      else warn(`An effect runs again. These parts do not count: ${part.retracts.join(', ')}.`);
    });
    if (process.stdout.errored) return;
  }
  const reply = replyToJson(await job.result());
  report(reply, () => 'result' in reply && printJson(reply.result, 2));
}

function printStatus(status: JobStatus): void {
  const facts = [
    ['job', status.id],
    ['handler', status.handler],
    ['state', status.state],
    ['waits for', status.waitsFor?.signals.join(', ') || undefined],
    ['until', timeOf(status.waitsFor?.until)],
    ['caller', status.caller],
    ['begun', timeOf(status.begunAt)],
    ['ended', timeOf(status.endedAt)],
    ['parts', status.lastSerial],
  ];
  printTable(facts.filter(([, value]) => value !== undefined));
}
