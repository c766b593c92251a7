import { setMaxListeners } from 'node:events';
import { invariant } from '../../base/assert.js';
import { checkSize } from '../../base/check.js';
import { PUNCTUAL } from '../../base/clock.js';
import { encodeError, encodeFor, encodeValue } from '../../base/codec.js';
import { DarxError } from '../../base/errors.js';
import { Scope, backoffMs } from '../../base/scope.js';
import type { Agent } from '../agent.js';
import {
  CALL,
  Msg,
  Op,
  SEND,
  SUBJECT,
  sizeOfReply,
  type OutboxItem,
  type Parked,
  type Reply,
} from '../ledger/entry.js';
import type {
  ClosingCall,
  ReplicatedLog,
  Delivery,
  LeaderServices,
} from '../executor/leader-services.js';
import { cancelled } from '../executor/commands.js';
import type { OutboxDispatcher } from '../executor/outbox-dispatcher.js';
import { StepField, type TurnRecord } from '../ledger/ledger-image.js';
import type { Arrival, Step, StepDriver, Work } from './steps.js';
import type { PoisonGuard } from '../executor/poison-guard.js';
import { inHandler } from './in-handler.js';
import { outsideTurns, type Turn } from './turn.js';

const LONGEST_BACKOFF_MS = 60_000;
/** A result of this size is recorded past the limit too, since the error in its place is no smaller. */
const SMALL_RESULT_BYTES = 256;

const NOTHING = encodeValue(undefined, 'nothing');

/** What the steps need of the executor. */
export interface StepHost {
  readonly poisonGuard: PoisonGuard;
  readonly dispatcher: OutboxDispatcher;
  /** Says whether the turn does nothing but wait, and when it must next be looked at. */
  noteRest(waiting: boolean, dueAt: number | null): void;
  hasCome(dueAt: number): boolean;
}

/**
 * Does one turn's calls, effects and waits, on the leader. Each is committed to the log before it starts,
 * under a serial that any later leader finds there and uses again.
 */
export class StepRunner implements StepDriver {
  private readonly deliveries = new Map<Step, Delivery>();
  private abort = sharedAbort();
  private readonly scope: Scope;
  private recordedBytes = 0;

  constructor(
    private readonly agent: Agent,
    private readonly turn: Turn,
    private readonly log: ReplicatedLog,
    private readonly services: LeaderServices,
    private readonly host: StepHost,
  ) {
    this.scope = new Scope(agent.services.env.clock);
    for (const [, , reply] of agent.ledger.record?.results ?? []) {
      this.recordedBytes += sizeOfReply(reply);
    }
  }

  get interrupted(): boolean {
    return this.agent.ledger.record?.interrupted ?? false;
  }

  launch(step: Step, done: (reply: Reply) => void): void {
    const { ledger } = this.agent;
    const { work } = step;
    const repeated = this.issue(step);
    if (work.kind === 'wait') return;
    const [, serial, sentAt] = this.issued(step);
    this.log.afterCommit(() => {
      if (this.scope.closed || this.isCancelled(step)) return;
      if (work.kind === 'call') {
        this.host.dispatcher.sendInherited(serial);
        const { target, handler, args, timeoutMs } = work;
        const interruptions = repeated ? ledger.mailbox.current.attempts : 0;
        const extras = interruptions ? { ...work.extras, interruptions } : work.extras;
        const options = { repeated, timeoutMs, closing: this.closing(step, work) };
        const delivery = this.services.sender.submit(
          target,
          [serial, sentAt, CALL, handler, args, extras],
          options,
          done,
        );
        this.deliveries.set(step, delivery);
      } else {
        outsideTurns(() => this.perform(work, step, serial)).then(done, (error: unknown) =>
          done([encodeError(error)]),
        );
      }
      this.host.poisonGuard.relax();
    });
  }

  cancel(steps: Step[]): void {
    const sends: OutboxItem[] = [];
    for (const step of steps) {
      const { work } = step;
      if (!this.issue(step) || work.kind !== 'call' || work.extras.verb) continue;
      const serial = this.issued(step)[StepField.serial];
      const args = encodeValue([serial, this.agent.ledger.forebearOf(serial)], 'a serial');
      sends.push([work.target, [0, this.scope.now(), SEND, SUBJECT, args, { verb: 'recall' }]]);
    }
    this.log.append([Op.Cancel, sends.length > 0 ? { sends } : null]);
    if (sends.length > 0) this.host.dispatcher.dispatch(sends);
    for (const delivery of this.deliveries.values()) this.log.afterCommit(() => delivery.release());
    this.deliveries.clear();
    this.interrupt();
  }

  isCancelled({ number }: Step): boolean {
    return number < (this.agent.ledger.record?.cancelledBelow ?? 0);
  }

  poll(steps: Step[]): Arrival | undefined {
    const { ledger, name } = this.agent;
    const struck = steps.find((step) => this.isCancelled(step));
    if (struck) return [struck, [encodeError(cancelled(name, this.turn.message))]];
    // Of two waits for one signal, the earlier may have lost a race in a way that cannot be seen.
    const waits = steps.filter(isWait).sort((a, b) => b.round - a.round);
    if (waits.length === 0) return undefined;
    for (const [place, [signal, value]] of ledger.signals?.entries() ?? []) {
      const wait = waits.find(({ work }) => work.signal === signal);
      if (wait) return [wait, value, place];
    }
    const first = waits.reduce((a, b) => (this.dueAt(b) < this.dueAt(a) ? b : a));
    if (!this.host.hasCome(this.dueAt(first))) return undefined;
    if (first.work.signal === undefined) return [first, NOTHING];
    const text = `Agent "${name}" got no signal "${first.work.signal}" in ${first.work.ms} ms.`;
    return [first, [encodeError(new DarxError('TIMEOUT', text))]];
  }

  rest(steps: Step[]): void {
    const { host, log } = this;
    host.dispatcher.sendAllInherited();
    const waits = steps.filter(isWait);
    const earliest = waits.reduce((least, wait) => Math.min(least, this.dueAt(wait)), Infinity);
    const dueAt = earliest === Infinity ? null : earliest;
    const waiting = steps.length > 0 && steps.every((step) => isWait(step) || readsJob(step));
    // A call that has lost a race is still to be delivered, which takes a running turn.
    const calling = (step: Step): boolean =>
      step.work.kind === 'call' &&
      !this.isCancelled(step) &&
      (!readsJob(step) || steps.includes(step));
    if (waiting && !this.turn.steps.unfinished().some(calling)) {
      const parked: Parked = [[...new Set(waits.flatMap(({ work }) => work.signal ?? []))], dueAt];
      const known = this.agent.ledger.record?.parked;
      if (JSON.stringify(known) !== JSON.stringify(parked)) log.append([Op.Park, parked]);
    } else if (waiting && this.agent.ledger.mailbox.current.attempts > 0)
      log.append([Op.Park, null]);
    if (waiting) {
      host.poisonGuard.relax();
      this.warnOfHeldSignal();
    }
    host.noteRest(waiting, dueAt);
  }

  record([step, result, signal]: Arrival, now: number, then: (logged: Reply) => void): void {
    const reply = this.bounded(step, result);
    // A signal that there is no room for stays, for a later turn.
    const taken: [] | [number] = signal === undefined || reply !== result ? [] : [signal];
    this.recordedBytes += sizeOfReply(reply);
    this.log.append([Op.Result, step.number, now, reply, ...taken], sizeOfReply(reply));
    this.host.noteRest(false, null);
    const delivery = this.deliveries.get(step);
    this.deliveries.delete(step);
    if (delivery) this.log.afterCommit(() => delivery.release());
    this.host.poisonGuard.beforeResuming(() => then(reply));
  }

  interrupt(): void {
    outsideTurns(() => this.abort.abort());
  }

  close(): void {
    this.scope.close();
    // Until the turn's end is committed, a new leader may resume it and need these replies.
    const deliveries = [...this.deliveries.values()];
    this.log.afterCommit(() => deliveries.forEach((one) => one.release()));
    outsideTurns(() => this.abort.abort());
  }

  /** Waiting for a job ends no stage and has no timeout, so a turn whose signal that job needs never ends. */
  private warnOfHeldSignal(): void {
    const { name, type, services } = this.agent;
    const [target] =
      this.turn.outputs?.sends?.find(([, message]) => message[Msg.extras]?.verb === 'signal') ?? [];
    if (target === undefined || !type!.isFirst('held signal')) return;
    services.env.log.warn(
      `Agent "${name}" waits for a job, and its signal to "${target}" does not leave before its next stage. If the job needs that signal, await ctx.sleep(0) after sending it.`,
    );
  }

  /** Logs the step unless the log has it, and returns whether it had. */
  private issue({ number, label }: Step): boolean {
    if (number < (this.agent.ledger.record?.steps.length ?? 0)) return true;
    const { startedAt, seed } = this.turn.fixInputs();
    this.log.append([Op.Issue, label, this.scope.now(), startedAt, seed]);
    return false;
  }

  private issued({ number }: Step): TurnRecord['steps'][number] {
    const issued = this.agent.ledger.record?.steps[number];
    invariant(issued, 'a step is in the log before it starts');
    return issued;
  }

  private dueAt(wait: Wait): number {
    return this.issued(wait)[StepField.sentAt] + wait.work.ms;
  }

  private closing(
    step: Step,
    { target, handler, extras }: Work & { kind: 'call' },
  ): ClosingCall | undefined {
    if (!extras.chain?.includes(target)) return undefined;
    return {
      cycle: extras.chain.slice(extras.chain.indexOf(target)),
      mayRead: [...this.agent.services.types.values()].some(({ readers }) => readers?.has(handler)),
      scope: this.scope,
      awaited: () => this.turn.steps.awaited().includes(step),
    };
  }

  /** The result, or an error if the heap or the turn's record has no room for it. */
  private bounded(step: Step, result: Reply): Reply {
    const refusal = this.turn.refusalOf(step, result);
    if (refusal) return [encodeError(refusal)];
    const { label } = step;
    const { name, services } = this.agent;
    const { turnBytes } = services.env.limits;
    const bytes = sizeOfReply(result);
    if (bytes <= SMALL_RESULT_BYTES || this.recordedBytes + bytes <= turnBytes) return result;
    const text = `The ${label} of agent "${name}" has run, but its result of ${bytes} bytes is dropped: one turn's results would pass the limit turnBytes of ${turnBytes}. Return less, or go on in a later turn, by ctx.after.`;
    return [encodeError(new DarxError('LIMIT_EXCEEDED', text))];
  }

  private async perform(
    work: Exclude<Work, { kind: 'call' | 'wait' }>,
    step: Step,
    serial: number,
  ): Promise<Reply> {
    const what = `the result of ${step.label} of agent "${this.agent.name}"`;
    const gid = this.agent.ledger.forebearOf(serial) ?? this.services.gid;
    const result =
      work.kind === 'start'
        ? await this.services.sender.start(work.request)
        : await this.retrying(work, step, `${gid}-${serial}`);
    const bytes = encodeFor(this.agent, result, what);
    checkSize(what, bytes.length, this.agent.services.env.limits.messageBytes);
    return bytes;
  }

  private async retrying(
    work: Work & { kind: 'effect' },
    step: Step,
    key: string,
  ): Promise<unknown> {
    const { run } = work;
    for (let failures = 0; ;) {
      if (this.abort.signal.aborted) await this.confirmed();
      if (this.isCancelled(step)) return undefined;
      const { signal } = this.abort;
      const job = this.agent.ledger.currentJob;
      if (job?.standing[step.number]) this.turn.host!.emit(this.turn, step.number, null);
      let running = true;
      const emit = (value: unknown): void => {
        if (!running || signal.aborted) return;
        const bytes = encodeValue(
          value,
          `the output of ${step.label} of agent "${this.agent.name}"`,
        );
        if (job) this.turn.host!.emit(this.turn, step.number, bytes);
      };
      // What an interrupted run gives, value or error, may be cut short. It counts for nothing.
      try {
        const call = (): unknown =>
          inHandler(this.agent, this.turn.message, () =>
            run({ idempotencyKey: key, signal, emit }),
          );
        const result = await (this.turn.span ? this.turn.span.within(call) : call());
        running = false;
        if (!signal.aborted) return result;
      } catch (error) {
        running = false;
        if (signal.aborted) continue;
        if (failures >= work.retries) {
          this.agent.noteThrown(error);
          throw error;
        }
        const ms = backoffMs(failures++, work.backoffMs, LONGEST_BACKOFF_MS);
        await new Promise<void>((resolve) => this.scope.after(ms, resolve, PUNCTUAL));
      }
    }
  }

  /** Resolves once this replicant is proven to lead, and never if the turn is over by then. */
  private confirmed(): Promise<void> {
    return new Promise((resolve) => {
      if (this.scope.closed) return;
      this.log.append([Op.Barrier]);
      this.log.afterCommit(() => {
        if (this.scope.closed) return;
        if (this.abort.signal.aborted) this.abort = sharedAbort();
        resolve();
      });
    });
  }
}

/** All effects of a turn have its signal, and Node would take their listeners for a leak. */
function sharedAbort(): AbortController {
  const abort = new AbortController();
  setMaxListeners(Infinity, abort.signal);
  return abort;
}

type Wait = Step & { work: { kind: 'wait' } };

function isWait(step: Step): step is Wait {
  return step.work.kind === 'wait';
}

function readsJob({ work }: Step): boolean {
  return work.kind === 'call' && work.extras.verb === 'read';
}
