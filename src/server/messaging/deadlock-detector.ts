/**
 * In a cycle of calls, one waits in the mailbox behind a turn that waits for it. So a leader with an
 * agent's call in its mailbox asks, now and then, whom its own turn waits for, and so on. If that
 * leads back to it, it refuses the waiting call. The chain of callers that a call carries proves no
 * cycle, since any of them may have stopped waiting.
 */
import { Msg } from '../../agent/ledger/entry.js';
import type { MailboxItem } from '../../agent/ledger/mailbox.js';
import { hasCode } from '../../base/assert.js';
import { DarxError } from '../../base/errors.js';
import { backoffMs, sleep } from '../../base/scope.js';
import type { Router } from '../../client/router.js';
import type { Activation } from '../../replication/runner/runner.js';

const FIRST_LOOK_MS = 20;
const LONGEST_PAUSE_MS = 1000;
const MOST_ASKED = 1000;
/** An awaited call that has not arrived after so many looks is stuck behind its sender's others. */
const STUCK_LOOKS = 10;

export class DeadlockDetector {
  private readonly watched = new WeakSet<Activation>();

  constructor(private readonly router: Router) {}

  /** Looks for as long as an agent's call waits behind a turn of this agent. */
  async watch(activation: Activation): Promise<void> {
    if (this.watched.has(activation)) return;
    this.watched.add(activation);
    const { agent } = activation;
    for (let round = 0, turn = agent.turn, found = 0; ; round++) {
      await sleep(this.router.scope, backoffMs(round, FIRST_LOOK_MS, LONGEST_PAUSE_MS));
      if (agent.turn !== turn) [turn, round, found] = [agent.turn, 0, 0];
      if (activation.stopped || waitingCalls(activation).length === 0) break;
      if (!turn) continue;
      const cycle = await this.cycleThrough(activation);
      if (activation.stopped) return;
      if (!cycle || agent.turn !== turn) continue;
      // All in the cycle may see it at once, and one refusal is enough: the names decide who is first.
      const first =
        cycle.every((name) => name <= agent.name) ||
        waitingCalls(activation).some((mail) => comesBack(mail, agent.name));
      if (found > 0 || first) await this.refuse(activation, cycle, found >= STUCK_LOOKS);
      else round = 1;
      found++;
    }
    this.watched.delete(activation);
  }

  /** The agents that wait for each other, from this one to the one whose call is in its mailbox. */
  private async cycleThrough(activation: Activation): Promise<string[] | undefined> {
    const { name } = activation.agent;
    const callers = new Set(waitingCalls(activation).map(callerOf));
    const seen = new Set([name]);
    const paths = [[name]];
    // The loop also visits the paths that it appends.
    for (const path of paths) {
      if (seen.size >= MOST_ASKED) break;
      const last = path.at(-1)!;
      const awaited =
        last === name
          ? awaitedBy(activation)
          : await this.router.askLeader(last, 'awaited', {}, { patienceMs: 0 }).catch(() => []);
      for (const next of awaited) {
        if (next === name && callers.has(last)) return path;
        if (!seen.has(next)) paths.push([...path, next]);
        seen.add(next);
      }
    }
    return undefined;
  }

  private async refuse(activation: Activation, cycle: string[], stuck: boolean): Promise<void> {
    const { agent } = activation;
    const { turn } = agent;
    const caller = cycle.at(-1)!;
    // The caller's other calls, which timed out or lost a race, are still to be delivered.
    const serials = await this.router
      .askLeader(caller, 'awaitedCalls', {}, { patienceMs: 0 })
      .catch((error: unknown) => (hasCode(error, 'UNSUPPORTED') ? undefined : ([] as number[])));
    if (activation.stopped || agent.turn !== turn || !awaitedBy(activation).includes(cycle[1]!))
      return;
    const calls = waitingCalls(activation).filter((mail) => callerOf(mail) === caller);
    const awaited = calls.filter(({ message }) => serials?.includes(message[Msg.serial]) ?? true);
    const makeWay = stuck && awaited.length === 0 && Boolean(serials?.length);
    for (const mail of makeWay ? calls : awaited) {
      const names = comesBack(mail, agent.name) ? [...cycle, agent.name] : [caller, ...cycle];
      const text = `A cycle of calls would wait for ever: ${names.join(' -> ')}. Make one of them a send.`;
      activation.executor.intake.reject(
        mail,
        new DarxError('CALL_CYCLE', text, { outcome: 'not-handled' }),
      );
    }
  }
}

/** The agents whose answer, or whose start, the running turn waits for. */
export function awaitedBy({ agent }: Activation): string[] {
  return (agent.turn?.steps.awaited() ?? []).flatMap(({ work }) =>
    work.kind === 'call' ? work.target : work.kind === 'start' ? work.request.name : [],
  );
}

export function awaitedCallsOf({ agent }: Activation): number[] {
  return (agent.turn?.steps.awaited() ?? []).flatMap(({ number, work }) =>
    work.kind === 'call' ? (agent.ledger.record?.steps[number]?.[1] ?? []) : [],
  );
}

/** Whether the call stems from a call by the agent that it is for. */
function comesBack({ message }: MailboxItem, name: string): boolean {
  return message[Msg.extras]?.chain?.includes(name) ?? false;
}

function waitingCalls({ agent }: Activation): MailboxItem[] {
  return agent.ledger.mailbox.all().slice(1).filter(callerOf);
}

function callerOf({ message }: MailboxItem): string | undefined {
  return message[Msg.extras]?.chain?.at(-1);
}
