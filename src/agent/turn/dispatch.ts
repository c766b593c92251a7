/** Decides what a message is to do: be refused, be answered on the spot, or run a method. */
import { checkNumber, checkSize } from '../../base/check.js';
import { decodeValue, encodeError, encodeValue } from '../../base/codec.js';
import { digest } from '../../base/digest.js';
import { DarxError } from '../../base/errors.js';
import type { Agent } from '../agent.js';
import {
  CONTROL,
  CONTROLS,
  Msg,
  SEND,
  isFailure,
  type Control,
  type Extras,
  type Message,
  type Outputs,
} from '../ledger/entry.js';
import type { KeyMatch } from '../ledger/key-digests.js';
import { KeyedField } from '../ledger/ledger-image.js';
import { admitArguments } from '../room.js';
import type { TurnOutcome } from './turn.js';
import { validated } from './validation.js';

const HOOKS: Partial<Record<Control, string>> = {
  start: 'onStart',
  suspend: 'onSuspend',
  resume: 'onResume',
  terminate: 'onTerminate',
};

const NO_EXTRAS: Extras = {};

export function failure(error: unknown): TurnOutcome {
  return { reply: [encodeError(error)], changes: null, outputs: null };
}

export function endedByForce(name: string, message: Message): DarxError {
  const text = `Agent "${name}" was terminated by force while ${message[Msg.handler]} ran.`;
  return new DarxError('CANCELLED', text);
}

function done(outputs: Outputs | null): TurnOutcome {
  return { reply: encodeValue(undefined, 'nothing'), changes: null, outputs };
}

/** Whether a terminate is ahead of the message. A signal passes it, to the turns that it waits for. */
export function isTooLate({ ledger }: Agent, message: Message): boolean {
  const { mailbox, phase, record } = ledger;
  if (!mailbox.terminating) return false;
  if (message[Msg.extras]?.verb !== 'signal' || phase === 'ended') return true;
  const next = mailbox.current.message;
  return next[Msg.kind] === CONTROL && next[Msg.handler] === 'terminate' && !record?.stage;
}

/** Throws if a message that has just arrived is to be refused. Puts in its validated arguments. */
export function screen(agent: Agent, message: Message): void {
  const kind = message[Msg.kind];
  const handler = message[Msg.handler];
  const args = message[Msg.args];
  const type = agent.type!;
  const { messageBytes } = agent.services.env.limits;
  if (message[Msg.extras]?.start && agent.key === agent.name) {
    const text = `Agent "${agent.name}" was started by name, as a ${type.name}. Choose another key, or reach it with findTask.`;
    throw new DarxError('CONFLICT', text, { outcome: 'not-handled' });
  }
  // A call learns of the end from its reply, but a send would be acknowledged first.
  const { verb, job } = message[Msg.extras] ?? NO_EXTRAS;
  const unheard = verb ? verb === 'signal' : kind === SEND || job !== undefined;
  if (unheard && isTooLate(agent, message)) {
    const text = `Agent "${agent.name}" is being terminated, and takes no more sends.`;
    throw new DarxError('UNKNOWN_AGENT', text, { outcome: 'not-handled' });
  }
  if (args.length > messageBytes) {
    checkSize(`the arguments of ${agent.name}.${handler}`, args.length, messageBytes);
  }
  admitArguments(agent, message);
  if (!verb) {
    if (kind === CONTROL ? !CONTROLS.includes(handler as never) : !type.handlers.has(handler)) {
      throw type.unknownHandler(handler, `Agent "${agent.name}"`);
    }
    if (kind !== CONTROL) message[Msg.args] = validated(type, handler, args);
  }
  // This throws if the key was used for another message.
  earlierOutcome(agent, message);
  if (lacksRoomForKey(agent, message)) {
    const text = `Agent "${agent.name}" has too many recent idempotency keys to take a new one. Try again later, raise the limit idempotencyDigests, or lower idempotencyMs.`;
    throw new DarxError('LIMIT_EXCEEDED', text, { outcome: 'not-handled' });
  }
}

/** The name of the handler or hook to run, or the outcome if no code need run. */
export function dispatch(agent: Agent, message: Message): string | TurnOutcome {
  const kind = message[Msg.kind];
  const handler = message[Msg.handler];
  try {
    const { phase, startError, forced, record } = agent.ledger;
    // The message that starts a keyed agent is the only one there to hear why that failed.
    if (startError && !forced && message[Msg.extras]?.start)
      return { reply: [startError], changes: null, outputs: null };
    if (phase === 'ended') {
      if (record) throw endedByForce(agent.name, message);
      const text = `Agent "${agent.name}" ended before it came to this message.`;
      throw new DarxError('UNKNOWN_AGENT', text, { outcome: 'not-handled' });
    }
    if (kind === CONTROL) return control(agent, message);
    const earlier = earlierOutcome(agent, message);
    if (earlier) return earlier;
    // The code may have changed since the message was screened.
    if (agent.type!.takesTimer(handler)) return handler;
    if (record?.stage) {
      const text = `A turn of ${agent.name}.${handler} has waited, and the new code has no such handler. Keep a handler for as long as its turns wait.`;
      throw new DarxError('REPLAY_DIVERGED', text);
    }
    throw agent.type!.unknownHandler(handler, `Agent "${agent.name}"`);
  } catch (error) {
    return failure(error);
  }
}

/** Adds what follows from the kind of message to the outcome of the code that it ran. */
export function completeOutcome(agent: Agent, message: Message, outcome: TurnOutcome): void {
  const kind = message[Msg.kind];
  const handler = message[Msg.handler];
  const extras = message[Msg.extras];
  const { reply } = outcome;
  if (kind !== CONTROL) {
    if (extras?.key === undefined) return;
    (outcome.outputs ??= {}).key = [extras.key, fingerprint(message), reply];
  } else if (handler === 'terminate') {
    if (isFailure(reply)) agent.services.env.log.error(`onTerminate of "${agent.name}" threw.`);
    outcome.reply = done(null).reply;
    (outcome.outputs ??= {}).ended = true;
  } else if (handler !== 'start' && !isFailure(reply)) {
    (outcome.outputs ??= {}).suspended = handler === 'suspend';
  }
}

function control(agent: Agent, message: Message): string | TurnOutcome {
  const { ledger, type, name } = agent;
  const order = message[Msg.handler] as Control;
  if (order === (ledger.suspended ? 'suspend' : 'resume')) return done(null);
  const hook = HOOKS[order];
  if (hook) {
    if (type!.hooks.has(hook)) return hook;
    const outcome = done(null);
    completeOutcome(agent, message, outcome);
    return outcome;
  }
  const [value] = decodeValue(message[Msg.args]) as [number];
  if (order === 'criticality')
    return done({ criticality: checkNumber('Criticality', value, 0, 1) });
  const letter = ledger.letters.get(value);
  if (!letter) {
    const text = `Agent "${name}" has no dead letter ${value}. It may have been resent already.`;
    throw new DarxError('INVALID_ARGUMENT', text);
  }
  if (order === 'discard') return done({ forget: value });
  const [, target, handler, args, , taken, start, verb] = letter;
  // As a timer that is due, since a second screening would apply the schema to its own output.
  if (taken) return done({ forget: value, timers: [[handler, args, 0, 0]] });
  const sentAt = agent.services.env.clock.now();
  const extras = start || verb ? { ...(start && { start }), ...(verb && { verb }) } : null;
  const again: Message = [0, sentAt, SEND, handler, args, extras];
  return done({ forget: value, sends: [[target, again]] });
}

/** What became of the first message with this one's idempotency key. */
export function earlierOutcome({ ledger, name }: Agent, message: Message): TurnOutcome | undefined {
  const key = message[Msg.extras]?.key;
  if (key === undefined) return undefined;
  const keyed = ledger.keys.get(key);
  let match: KeyMatch;
  if (keyed) match = keyed[KeyedField.fingerprint] === fingerprint(message) ? 'same' : 'different';
  else match = ledger.digests?.compare(key, fingerprint(message)) ?? 'unknown';
  if (match === 'unknown') return undefined;
  if (match === 'different') {
    throw new DarxError(
      'IDEMPOTENCY_CONFLICT',
      `Agent "${name}" has had the idempotency key "${key}" with another handler or other arguments. Use a new key.`,
      { outcome: 'not-handled' },
    );
  }
  if (message[Msg.kind] === SEND) return { reply: null, changes: null, outputs: null };
  if (keyed) return { reply: keyed[KeyedField.reply], changes: null, outputs: null };
  // The error has no `outcome`: either value would invite retries,
  // and one would run once the key is forgotten.
  const text = `Agent "${name}" has handled the message with the idempotency key "${key}", and has dropped its reply. Do not repeat it: ask the agent how things stand.`;
  return failure(new DarxError('ALREADY_HANDLED', text));
}

/** As {@link earlierOutcome}, with a conflict of keys as a failure. */
export function repeatedOutcome(agent: Agent, message: Message): TurnOutcome | undefined {
  try {
    return earlierOutcome(agent, message);
  } catch (error) {
    return failure(error);
  }
}

/** Whether the message has a new idempotency key, and the agent could keep it only by forgetting one. */
export function lacksRoomForKey({ ledger, services }: Agent, message: Message): boolean {
  const key = message[Msg.extras]?.key;
  const { digests, keys } = ledger;
  if (key === undefined || !digests || digests.size < services.env.limits.idempotencyDigests) {
    return false;
  }
  return !keys.get(key) && digests.compare(key, fingerprint(message)) === 'unknown';
}

function fingerprint(message: Message): number {
  return digest(message[Msg.args], digest(Buffer.from(message[Msg.handler])));
}
