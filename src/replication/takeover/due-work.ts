import type { Agent } from '../../agent/agent.js';
import { TimerField } from '../../agent/ledger/entry.js';

/** The takeovers of all of a server's agents may last this long, so what falls due meanwhile counts. */
const HORIZON_MS = 10_000;
/** An agent with more timers is taken to have one that is due. */
const MOST_TIMERS_SEARCHED = 64;

/** Whether the agent needs a leader even if nobody calls it. This decides only the order of takeovers. */
export function hasDueWork({ ledger, type }: Agent, now: number): boolean {
  const { outbox, suspended, record, mailbox, timers } = ledger;
  if (outbox.size > 0 || type?.hooks.has('onRoleChange')) return true;
  if (suspended) return false;
  const horizon = now + HORIZON_MS;
  if (record?.parked) {
    const [, wakesAt] = record.parked;
    return (wakesAt ?? Infinity) <= horizon;
  }
  if (mailbox.length > 0 || timers.size > MOST_TIMERS_SEARCHED) return true;
  return [...timers.values()].some((timer) => timer[TimerField.dueAt] <= horizon);
}
