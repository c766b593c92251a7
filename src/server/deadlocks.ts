/**
 * A call carries the chain of its callers, so a cycle within one chain fails as it is made. Two
 * turns that began apart and call each other have no common chain: each call waits in the mailbox
 * behind the other's turn. So a leader with an agent's call in its mailbox asks, now and then, whom
 * its own turn waits for, and so on. If that leads back to it, it refuses the waiting call.
 */
import type { Mail } from '../agent/mailbox.js';
import { DarxError } from '../base/errors.js';
import { backoffMs, sleep } from '../base/scope.js';
import type { Router } from '../client/router.js';
import type { Leader } from '../replication/leader.js';

const FIRST_LOOK_MS = 20;
const LONGEST_PAUSE_MS = 1000;
const MOST_ASKED = 1000;

export class Deadlocks {
  private readonly watched = new WeakSet<Leader>();

  constructor(private readonly router: Router) {}

  /** Looks for as long as an agent's call waits behind a turn of this leader. */
  async watch(leader: Leader): Promise<void> {
    if (this.watched.has(leader)) return;
    this.watched.add(leader);
    const { agent } = leader;
    for (let round = 0, turn = agent.turn, found = false; ; round++) {
      await sleep(leader.scope, backoffMs(round, FIRST_LOOK_MS, LONGEST_PAUSE_MS));
      if (agent.turn !== turn) [turn, round, found] = [agent.turn, 0, false];
      if (waitingCalls(leader).length === 0) break;
      if (!turn) continue;
      const cycle = await this.cycleThrough(leader);
      if (leader.stopped) return;
      if (!cycle || agent.turn !== turn) continue;
      // All in the cycle may see it at once, and one refusal is enough: the names decide who is first.
      if (found || cycle.every((name) => name <= agent.name)) this.refuse(leader, cycle);
      else round = 1;
      found = true;
    }
    this.watched.delete(leader);
  }

  /** The agents that wait for each other, from this one to the one whose call is in its mailbox. */
  private async cycleThrough(leader: Leader): Promise<string[] | undefined> {
    const { name } = leader.agent;
    const callers = new Set(waitingCalls(leader).map(callerOf));
    const seen = new Set([name]);
    const paths = [[name]];
    for (let path; seen.size < MOST_ASKED && (path = paths.shift());) {
      const last = path.at(-1)!;
      const awaited =
        last === name
          ? awaitedBy(leader)
          : await this.router.askLeader(last, 'awaited', {}, { patienceMs: 0 }).catch(() => []);
      for (const next of awaited) {
        if (next === name && callers.has(last)) return path;
        if (!seen.has(next)) paths.push([...path, next]);
        seen.add(next);
      }
    }
    return undefined;
  }

  private refuse(leader: Leader, cycle: string[]): void {
    const caller = cycle.at(-1)!;
    const text = `A cycle of calls would wait for ever: ${[caller, ...cycle].join(' -> ')}. Make one of them a send.`;
    for (const mail of waitingCalls(leader)) {
      if (callerOf(mail) !== caller) continue;
      leader.executor.reject(mail, new DarxError('CALL_CYCLE', text, { outcome: 'not-handled' }));
    }
  }
}

/** The agents whose answer, or whose start, the running turn waits for. */
export function awaitedBy({ agent }: Leader): string[] {
  return (agent.turn?.steps.unfinished() ?? []).flatMap(({ work }) =>
    work.kind === 'effect' ? [] : work.kind === 'call' ? work.target : work.request.name,
  );
}

function waitingCalls({ agent }: Leader): Mail[] {
  return agent.ledger.mailbox.all().slice(1).filter(callerOf);
}

function callerOf({ message }: Mail): string | undefined {
  return message[5]?.chain?.at(-1);
}
