/** Decides what a message with a verb does. It passes the mailbox, and is answered as it arrives. */
import { checkName } from '../../base/check.js';
import { decodeValue, encodeValue } from '../../base/codec.js';
import { DarxError } from '../../base/errors.js';
import { randomId } from '../../base/random.js';
import type { Agent } from '../agent.js';
import {
  CALL,
  Msg,
  subjectOf,
  type Command,
  type Extras,
  type Message,
  type Reply,
} from '../ledger/entry.js';
import { AGENT_SENDER } from '../ledger/ledger.js';
import type { MailboxItem } from '../ledger/mailbox.js';
import { failure, screen } from '../turn/dispatch.js';
import { isMailboxFull } from './admission.js';
import { findJob } from './job-reads.js';

export interface Decision {
  /** Null if there is nothing to do. */
  command: Command | null;
  reply: Reply;
  /** The message that it takes out of the mailbox, and the reply to that. */
  dropped?: { item: MailboxItem; reply: Reply };
}

export const DONE = encodeValue(undefined, 'nothing');

/** Throws if the message is to be refused. */
export function decide(agent: Agent, sender: string, message: Message): Decision | 'full' {
  const { ledger, name, services } = agent;
  const { verb } = message[Msg.extras]!;
  switch (verb) {
    case 'begin':
      return begin(agent, message);
    case 'signal':
      return signal(agent, checkName("A signal's name", subjectOf(message)), message[Msg.args]);
    case 'cancel': {
      const { id, endedAt } = findJob(agent, subjectOf(message));
      const isIt = (item: MailboxItem): boolean => item.message[Msg.extras]?.job === id;
      return cancel(agent, endedAt === null ? ledger.mailbox.all().find(isIt) : undefined);
    }
    case 'recall': {
      // A restored agent has made the call under its former id.
      const [serial, forebear] = decodeValue(message[Msg.args]) as [number, string?];
      return cancel(
        agent,
        ledger.mailbox.find(forebear ? AGENT_SENDER + forebear : sender, serial),
      );
    }
    case 'force':
      services.env.log.info(`Agent "${name}" is terminated by force.`);
      return { command: ['force'], reply: DONE };
    default:
      throw new DarxError('UNSUPPORTED', `Agent "${name}" knows no "${verb}". Upgrade its server.`);
  }
}

export function cancelled(name: string, message: Message): DarxError {
  return new DarxError('CANCELLED', `${name}.${message[Msg.handler]} was cancelled.`);
}

function begin(agent: Agent, message: Message): Decision | 'full' {
  const { clock, random } = agent.services.env;
  const extras: Extras = { ...message[Msg.extras], job: randomId(random) };
  // The key stands for the beginning, so that a repeat gets the same job.
  delete extras.key;
  delete extras.verb;
  const call: Message = [0, clock.now(), CALL, subjectOf(message), message[Msg.args], extras];
  screen(agent, call);
  if (isMailboxFull(agent, call)) return 'full';
  return { command: ['begin', call], reply: encodeValue(extras.job, "a job's id") };
}

function signal(agent: Agent, subject: string, args: Uint8Array): Decision {
  const { ledger, name, services } = agent;
  const { signals, signalBytes } = services.env.limits;
  // A wait decodes it in the middle of a turn, where bad bytes could not be refused.
  const [payload] = decodeValue(args) as unknown[];
  const value = encodeValue(payload, 'a signal');
  const kept = ledger.signals ?? [];
  const bytes = kept.reduce((sum, [, one]) => sum + one.length, value.length);
  const full = kept.length > 0 && (kept.length >= signals || bytes > signalBytes);
  if (full && !isAwaited(agent, subject)) {
    const text = `Agent "${name}" keeps too many signals that no handler has waited for. Send fewer, or raise the limits signals and signalBytes.`;
    throw new DarxError('LIMIT_EXCEEDED', text, { outcome: 'not-handled' });
  }
  return { command: ['signal', subject, value], reply: DONE };
}

/** Whether a wait would take the signal at once. One that races an effect or a call is not parked. */
function isAwaited({ ledger: { record, signals }, turn }: Agent, subject: string): boolean {
  if (!record || signals?.some(([name]) => name === subject)) return false;
  const [parkedFor] = record.parked ?? [];
  return parkedFor?.includes(subject) ?? turn?.steps.waitsFor(subject) ?? false;
}

function cancel(agent: Agent, item: MailboxItem | undefined): Decision {
  const { ledger, turn, name, services } = agent;
  const isFirst = item === ledger.mailbox.first;
  // A repeat would cut off the handler's compensation.
  if (!item || (isFirst && ledger.record?.cancelledBelow)) return { command: null, reply: DONE };
  const inputs = isFirst && (ledger.record ?? turn?.fixInputs());
  if (inputs) return { command: ['interrupt', inputs.startedAt, inputs.seed], reply: DONE };
  const { reply } = failure(cancelled(name, item.message));
  const place = ledger.mailbox.all().indexOf(item);
  return {
    command: ['drop', place, reply, services.env.clock.now()],
    reply: DONE,
    dropped: { item, reply },
  };
}
