/**
 * The calls, effects and waits of one turn. A handler that is run again must see their results in the
 * order in which it first saw them, or Promise.race could pick another winner. So results are
 * handed over one to a tick of the event loop, the recorded ones first: between two of them the
 * handler runs as far as it can, the same way each time.
 */
import { hasCode, invariant } from '../../base/assert.js';
import type { Clock } from '../../base/clock.js';
import { decodeError, decodeValue } from '../../base/codec.js';
import { DarxError } from '../../base/errors.js';
import { Queue } from '../../base/queue.js';
import type { EffectContext } from '../api/task-context.js';
import { errorOf, isFailure, type Extras, type Reply } from '../ledger/entry.js';
import type { Stage, TurnRecord } from '../ledger/ledger-image.js';
import type { StartRequest } from '../api/start-options.js';
import { Awaitable } from './awaitable.js';

/** How the label of a call begins. Labels are stored. */
export const CALL_LABEL = 'call of ';

export type Work =
  | { kind: 'effect'; run(context: EffectContext): unknown; retries: number; backoffMs: number }
  | { kind: 'start'; request: StartRequest }
  /** Without a signal it is a sleep. */
  | { kind: 'wait'; signal: string | undefined; ms: number }
  | {
      kind: 'call';
      target: string;
      handler: string;
      args: Uint8Array;
      extras: Extras;
      timeoutMs: number | undefined;
    };

export interface Step {
  readonly number: number;
  readonly label: string;
  readonly work: Work;
  readonly result: Awaitable;
  /** How many results the handler had got when it made this step. */
  readonly round: number;
  /** Undefined once the handler has the result. */
  settle: ((reply: Reply) => void) | undefined;
  error?: Uint8Array;
  /** Whether the turn must not end without it. */
  owed?: boolean;
}

/** `signal` is the place of the kept signal that it takes. */
export type Arrival = [step: Step, reply: Reply, signal?: number];

/** What the steps need of their turn. */
export interface StepOwner {
  /** The stage that an earlier run ended last, until this run has come as far. */
  readonly behind: Stage | undefined;
  fail(error: DarxError): void;
  /** The error, if there is no room to decode a step's result. */
  refusalOf(step: Step, result: Reply): DarxError | undefined;
  endStage(round: number, steps: number): void;
  /** The handler has come to the end of the stage that it was behind. */
  catchUp(): void;
}

/** Does the work, on a leader. A backup that replays a turn has none. */
export interface StepDriver {
  /** Whether a cancel has yet to reach the handler. */
  readonly interrupted: boolean;
  /** `done` takes the result, unless the step is a wait. */
  launch(step: Step, done: (reply: Reply) => void): void;
  /** Cancels the unfinished steps. Their results then come from `poll`. */
  cancel(steps: Step[]): void;
  isCancelled(step: Step): boolean;
  /** The result of one of these steps that needs no work: a cancel, a signal or a time that has come. */
  poll(steps: Step[]): Arrival | undefined;
  /** Logs a result, and calls back with what it logged once the handler may have that. */
  record(arrival: Arrival, now: number, then: (logged: Reply) => void): void;
  /** The handler can get no further until one of these steps has a result. */
  rest(steps: Step[]): void;
  /** The turn is over, so what is still in flight is abandoned. */
  close(): void;
}

export class Steps {
  readonly all: Step[] = [];
  /** When the latest result came, or 0 before the first. */
  now = 0;
  private readonly labels: string[];
  private readonly recorded = new Queue<TurnRecord['results'][number]>();
  private readonly finished: Set<number>;
  private readonly arrived = new Queue<Arrival>();
  /** The steps whose results the log lacks, in order. */
  private readonly open = new Set<Step>();
  /** Those of them that have not been launched. */
  private unlaunched: Step[] = [];
  /** Whether an earlier run has waited. */
  private readonly resumed: boolean;
  private stageDue = false;
  /** How many steps there were at the last tick. */
  private seen = 0;
  private delivered = 0;
  private due = false;
  private holds = 0;
  private closed = false;
  private onPaid: (() => void) | undefined;

  constructor(
    private readonly clock: Clock,
    record: TurnRecord | null,
    private readonly driver: StepDriver | undefined,
    private readonly owner: StepOwner,
  ) {
    this.resumed = record?.stage !== undefined;
    this.labels = record?.steps.map(([label]) => label) ?? [];
    this.recorded.replace([...(record?.results ?? [])]);
    this.finished = new Set(record?.results.map(([step]) => step));
  }

  /** Whether the handler is still going over ground that an earlier run covered. */
  get replaying(): boolean {
    return this.recorded.length > 0 || this.all.length < this.labels.length;
  }

  /** Set if the handler has made fewer steps than an earlier run did. */
  get shortfall(): DarxError | undefined {
    const missing = this.labels[this.all.length];
    return missing === undefined ? undefined : divergence(missing, 'its end');
  }

  /** Whether an earlier run made another step at this point. */
  departsWith(label: string): boolean {
    return (this.labels[this.all.length] ?? label) !== label;
  }

  issue(label: string, work: Work): Promise<unknown> {
    const number = this.all.length;
    const expected = this.labels[number] ?? label;
    if (expected !== label) {
      // The handler must not get the chance to catch this and carry on.
      this.owner.fail(divergence(expected, label));
      return new Promise(() => {});
    }
    let settle: Step['settle'];
    const result = new Awaitable((resolve, reject) => {
      settle = (reply) =>
        isFailure(reply) ? reject(decodeError(errorOf(reply))) : resolve(decodeValue(reply!));
    });
    // A step may fail while the handler awaits another, which is no unhandled rejection.
    result.silence();
    const step: Step = { number, label, work, result, round: this.delivered, settle };
    result.onHeed = () => {
      if (!step.settle) return;
      this.stageDue ||= work.kind === 'wait';
      this.schedule();
    };
    this.all.push(step);
    if (!this.finished.has(number)) {
      this.open.add(step);
      this.unlaunched.push(step);
    }
    this.schedule();
    return result;
  }

  /**
   * For a handler that has returned: whether effects remain that it set off and did not wait for.
   * Those still run to their end. One that it did wait for has lost a race, and is abandoned.
   */
  owes(): boolean {
    let owes = false;
    for (const step of this.all) {
      if (!step.settle || step.work.kind === 'call' || step.work.kind === 'wait') continue;
      step.owed ||= !step.result.heeded || step.number >= this.seen;
      owes ||= step.owed;
    }
    return owes;
  }

  /** Calls back once nothing is owed any more. */
  whenPaid(callback: () => void): void {
    this.onPaid = callback;
  }

  /** Throws the error of an effect that failed with nothing there to catch it. A cancel is caught once. */
  throwUnheeded(): void {
    const isCancel = ({ error }: Step): boolean =>
      error !== undefined && hasCode(decodeError(error), 'CANCELLED');
    for (const step of this.all) {
      if (!step.error || step.result.heeded || step.work.kind === 'call') continue;
      if (isCancel(step) && this.all.some((one) => one.result.heeded && isCancel(one))) continue;
      throw decodeError(step.error);
    }
  }

  /** The steps whose results the log lacks. */
  unfinished(): Step[] {
    return [...this.open];
  }

  /**
   * The unfinished steps that hold the handler up. A call does not if nothing awaits it, or while
   * the handler has gone on to later steps, as it does when the call has lost a race.
   */
  awaited(): Step[] {
    const open = this.unfinished().filter(
      ({ work, result, owed }) => owed || (result.heeded && !(this.onPaid && work.kind === 'call')),
    );
    return open.filter(({ round }) => round === open.at(-1)!.round);
  }

  waitsFor(signal: string): boolean {
    return this.needed().some(({ work }) => work.kind === 'wait' && work.signal === signal);
  }

  close(): void {
    this.closed = true;
    this.driver?.close();
  }

  /** Hands over no result, and starts no step, until the function that it returns is called. */
  hold(): () => void {
    this.holds++;
    return () => {
      this.holds--;
      this.schedule();
    };
  }

  /** Has it look at what there is to do, after this tick of the event loop. */
  schedule(): void {
    if (this.due) return;
    this.due = true;
    this.clock.defer(() => this.tick());
  }

  private tick(): void {
    if (this.closed) return;
    if (this.holds > 0) {
      this.due = false;
      return;
    }
    if (this.onPaid && !this.owes()) return this.onPaid();
    this.seen = this.all.length;
    const { driver, owner } = this;
    this.settleStage();
    if (this.closed) return;
    const live = this.recorded.length === 0 && !owner.behind;
    if (driver?.interrupted && live && this.arrived.length === 0 && this.needed().length > 0) {
      driver.cancel(this.unfinished());
    }
    if (driver)
      this.unlaunched = this.unlaunched.filter((step) => !this.launch(driver, step, live));
    const [number = -1, then = 0, reply = null] = this.recorded.at(0) ?? [];
    const recorded = this.all[number];
    if (recorded && this.delivered !== owner.behind?.round) {
      // The first run had this result, so the handler must not see an error in its place.
      const refusal = owner.refusalOf(recorded, reply);
      if (refusal) return owner.fail(refusal);
      this.recorded.shift();
      return this.deliver(recorded, then, reply);
    }
    const needed = live && !driver?.interrupted ? this.needed() : undefined;
    const arrival = this.nextArrival() ?? (needed && driver?.poll(needed));
    if (!arrival) {
      this.due = false;
      if (needed && driver) this.rest(driver, needed);
      return;
    }
    invariant(driver, 'only a driver brings new results');
    const [step] = arrival;
    const now = this.clock.now();
    this.open.delete(step);
    driver.record(arrival, now, (logged) => this.deliver(step, now, logged));
  }

  /** A stage ends where the handler has run as far as it can after awaiting a wait. */
  private settleStage(): void {
    const { owner, stageDue, delivered, all } = this;
    this.stageDue = false;
    if (!owner.behind) {
      if (stageDue && this.driver) owner.endStage(delivered, all.length);
    } else if (delivered === owner.behind.round && all.length >= owner.behind.steps)
      owner.catchUp();
  }

  /** What the handler has done beside its waits must not stay hidden for as long as they last. */
  private rest(driver: StepDriver, needed: Step[]): void {
    if (needed.length > 0 && needed.every(({ work }) => work.kind === 'wait'))
      this.owner.endStage(this.delivered, this.all.length);
    if (!this.closed) driver.rest(needed);
  }

  /** The unfinished steps without those that have lost a race, and without waits that nothing awaits. */
  private needed(): Step[] {
    return this.unfinished().filter(({ work, result, owed }) =>
      work.kind === 'wait' ? result.wanted && !this.onPaid : owed || !hasLost(result),
    );
  }

  /** Returns whether the step is dealt with. */
  private launch(driver: StepDriver, step: Step, live: boolean): boolean {
    if (driver.isCancelled(step)) return true;
    const repeated = step.number < this.labels.length;
    if (driver.interrupted && !(repeated && step.work.kind === 'call')) return false;
    // An effect that has lost a race would otherwise run again at each waking.
    if (repeated && this.resumed && step.work.kind === 'effect') {
      if (!live || hasLost(step.result)) return false;
    }
    driver.launch(step, (reply) => {
      this.arrived.push([step, reply]);
      this.schedule();
    });
    return true;
  }

  private nextArrival(): Arrival | undefined {
    for (let arrival; (arrival = this.arrived.shift());) {
      const [step] = arrival;
      if (!this.driver!.isCancelled(step)) return arrival;
    }
    return undefined;
  }

  private deliver(step: Step, now: number, reply: Reply): void {
    if (this.closed) return;
    this.now = now;
    this.delivered++;
    invariant(step.settle, 'a step has one result');
    step.settle(reply);
    step.settle = undefined;
    if (isFailure(reply)) step.error = errorOf(reply);
    this.due = false;
    this.schedule();
  }
}

function hasLost(result: Awaitable): boolean {
  return result.heeded && !result.wanted;
}

/** `cycle` runs from the agent that is called to the one that calls it. */
export function cycleError(cycle: string[], outcome: 'not-handled' | 'unknown'): DarxError {
  const names = [...cycle, cycle[0]].join(' -> ');
  const text = `A cycle of calls would wait for ever: ${names}. Make one of them a send.`;
  return new DarxError('CALL_CYCLE', text, { outcome });
}

export function divergence(expected: string, actual: string): DarxError {
  return new DarxError(
    'REPLAY_DIVERGED',
    `The handler took another path when it was resumed: it came to ${actual} where it first came to ${expected}. ` +
      'Let its calls, effects and waits depend only on state, arguments, results, ctx.now() and ctx.random(), ' +
      'and keep them as they are in new code for as long as turns wait.',
  );
}

/** The serial of the first call that a turn has made and has no result of. */
export function firstOpenCall(record: TurnRecord | null): number | undefined {
  const finished = new Set(record?.results.map(([step]) => step));
  const [, serial] =
    record?.steps.find(([label], step) => label.startsWith(CALL_LABEL) && !finished.has(step)) ??
    [];
  return serial;
}
