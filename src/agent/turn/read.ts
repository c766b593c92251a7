/** One run of a reader: a handler that sees the state as the last turn or stage left it, and changes nothing. */
import { AsyncLocalStorage } from 'node:async_hooks';
import { checkSize } from '../../base/check.js';
import { decodeValue, encodeFor } from '../../base/codec.js';
import { DarxError } from '../../base/errors.js';
import type { Agent } from '../agent.js';
import { Msg, type Message, type Reply } from '../ledger/entry.js';
import { FREEZES, type TrackedState } from '../state/tracked-state.js';
import { screen } from './dispatch.js';
import { inHandler } from './in-handler.js';
import { boundedError, isThenable, outsideTurns } from './turn.js';

export interface Read {
  readonly agent: Agent;
  readonly message: Message;
  readonly state: TrackedState;
}

let synchronous: Read | undefined;
// It costs nothing until an async reader first runs.
const flow = new AsyncLocalStorage<Read>();

/** The read of this agent to which the running code belongs. */
export function currentRead(agent: Agent): Read | undefined {
  const read = synchronous ?? flow.getStore();
  return read?.agent === agent ? read : undefined;
}

export function readOnlyError(agent: Agent, message: Message, refusal: string): DarxError {
  const { name } = agent.type!;
  const text = `${name}.${message[Msg.handler]} is a reader, which only looks at the state. ${refusal} there. Do that in another handler, or take this one out of ${name}.readers.`;
  return new DarxError('OUTSIDE_TURN', text);
}

/** Throws if the read is to be refused. Puts in its validated arguments. */
export function screenRead(agent: Agent, message: Message): void {
  const extras = message[Msg.extras];
  // A repeat does no harm, and to remember the key would take an entry.
  if (extras) delete extras.key;
  screen(agent, message);
  const fallen = extras?.interruptions ?? 0;
  if (fallen < agent.services.env.limits.poisonAttempts) return;
  const text = `${fallen} leaders of agent "${agent.name}" vanished under this call of ${message[Msg.handler]}, which may be what kills them. It has changed nothing.`;
  throw new DarxError('POISON_MESSAGE', text, { outcome: 'not-handled' });
}

export function runReader(agent: Agent, message: Message): Reply | Promise<Reply> {
  const handler = agent.type!.method(message[Msg.handler]);
  const call = (): unknown =>
    inHandler(agent, message, () =>
      handler.run.apply(agent.instance, decodeValue(message[Msg.args]) as unknown[]),
    );
  if (!handler.async) {
    const runOn = (state: TrackedState): Reply | undefined | typeof FREEZES =>
      state.withoutDrafts(() => runAtOnce({ agent, message, state }, call));
    let reply = runOn(agent.committedState);
    // It freezes what an open turn may hold, as immer does, so it begins again on a copy.
    if (reply === FREEZES) reply = runOn(agent.frozenState);
    if (reply && reply !== FREEZES) return reply;
    // A plain method has returned a promise. It has changed nothing, so it can begin again.
    handler.async = true;
  }
  // Turns go on between its awaits, so it needs a state that they leave alone.
  const read = { agent, message, state: agent.frozenState };
  return outsideTurns(() => flow.run(read, async () => replyOf(read, await call()))).catch(
    (error: unknown) => errorReply(read, error),
  );
}

function runAtOnce(read: Read, call: () => unknown): Reply | undefined {
  synchronous = read;
  try {
    const value = call();
    if (!isThenable(value)) return replyOf(read, value);
    Promise.resolve(value).catch(() => {});
    return undefined;
  } catch (error) {
    return errorReply(read, error);
  } finally {
    synchronous = undefined;
  }
}

function replyOf(read: Read, value: unknown): Reply {
  const { agent, message, state } = read;
  if (state.recallLoans()) throw readOnlyError(agent, message, 'Its state cannot change');
  const what = (): string => `the reply of ${agent.name}.${message[Msg.handler]}`;
  const reply = encodeFor(agent, value, what);
  const { messageBytes } = agent.services.env.limits;
  if (reply.length > messageBytes) checkSize(what(), reply.length, messageBytes);
  return reply;
}

function errorReply({ agent, message, state }: Read, error: unknown): Reply {
  state.recallLoans();
  return [boundedError(agent, message, error)];
}
