import { hasCode } from '../../base/assert.js';
import { decodeError } from '../../base/codec.js';
import { digest } from '../../base/digest.js';
import { Share } from '../../base/heap-room.js';
import type { Agent } from '../agent.js';
import {
  OutcomeField,
  SEND,
  errorOf,
  isFailure,
  type Entry,
  type Message,
  type Replay,
} from '../ledger/entry.js';
import { Turn, type TurnOutcome } from './turn.js';

/** With every result at hand, a handler that takes longer waits for something that is not recorded. */
const PATIENCE_MS = 250;
const PATIENCE_PER_STEP_MS = 5;

/** The entry, applied and with this replicant's own changes in it, or why it was not applied. */
export type Replayed<Applied = Entry> = Applied | 'diverged' | 'unable';

/**
 * Runs the handler of a leader's turn again, on an active replicant. Unless the changes are the
 * leader's, to the byte, they are undone. Returns nothing if the result is to come through `later`.
 */
export function replay(
  agent: Agent,
  [, entry, expected, startedAt, seed, method, args, caller]: Replay,
  later: (result: Replayed) => void,
): Replayed | undefined {
  const { type, ledger } = agent;
  if (type?.version !== ledger.version || !type.has(method)) return 'unable';
  // Nothing bounds what a handler allocates for itself, whereas its changes can be weighed.
  if (agent.services.env.heap?.take(0, Share.newAgents) === false) return 'unable';
  const extras = caller === undefined ? null : { caller };
  const message: Message = args
    ? [0, 0, SEND, method, args, extras]
    : ledger.mailbox.current.message;
  const turn = new Turn(agent, message, undefined, ledger.record);
  turn.startedAt = startedAt;
  turn.seed = seed;

  const judge = ({ reply, changes }: TurnOutcome): Replayed => {
    if (isFailure(reply))
      return hasCode(decodeError(errorOf(reply)), 'LIMIT_EXCEEDED') ? 'unable' : 'diverged';
    if ((changes ? digest(changes) : 0) !== expected) {
      agent.state.rollback();
      return 'diverged';
    }
    agent.state.commit();
    entry[OutcomeField.changes] = changes;
    ledger.apply(entry);
    return entry;
  };

  const outcome = turn.run(type.method(method));
  if (outcome) return judge(outcome);
  const ms = PATIENCE_MS + PATIENCE_PER_STEP_MS * (ledger.record?.steps.length ?? 0);
  const deadline = agent.services.env.clock.after(ms, () => {
    turn.abandon();
    later('unable');
  });
  turn.onClose = () => deadline.cancel();
  turn.onEnd = (ended) => later(judge(ended));
  return undefined;
}
