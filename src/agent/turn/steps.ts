/**
 * The calls and effects of one turn. A handler that is run again must see their results in the
 * order in which it first saw them, or Promise.race could pick another winner. So results are
 * handed over one to a tick of the event loop, the recorded ones first: between two of them the
 * handler runs as far as it can, the same way each time.
 */
import { invariant } from '../../base/assert.js';
import type { Clock } from '../../base/clock.js';
import { decodeError, decodeValue } from '../../base/codec.js';
import { DarxError } from '../../base/errors.js';
import { Queue } from '../../base/queue.js';
import type { EffectContext } from '../api/task-context.js';
import { errorOf, isFailure, type Extras, type Reply } from '../ledger/entry.js';
import type { TurnRecord } from '../ledger/ledger-image.js';
import type { StartRequest } from '../api/start-options.js';

/** How the label of a call begins. Labels are stored. */
export const CALL_LABEL = 'call of ';

export type Work =
  | { kind: 'effect'; run(context: EffectContext): unknown; retries: number; backoffMs: number }
  | { kind: 'start'; request: StartRequest }
  | {
      kind: 'call';
      target: string;
      handler: string;
      args: Uint8Array;
      extras: Extras;
      timeoutMs: number | undefined;
    };

/** A step's result. It knows whether the handler has shown any interest in it. */
class Awaitable extends Promise<unknown> {
  heeded = false;

  override then<Value, Recovery>(
    onValue?: ((value: unknown) => Value | PromiseLike<Value>) | null,
    onError?: ((error: unknown) => Recovery | PromiseLike<Recovery>) | null,
  ): Promise<Value | Recovery> {
    this.heeded = true;
    return super.then(onValue, onError);
  }
}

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

/** Does the work, on a leader. A backup that replays a turn has none. */
export interface StepDriver {
  /** `done` takes the result. */
  launch(step: Step, done: (reply: Reply) => void): void;
  /** Logs a result, and calls back with what it logged once the handler may have that. */
  record(step: Step, now: number, reply: Reply, then: (logged: Reply) => void): void;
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
  private readonly arrived = new Queue<[Step, Reply]>();
  private launched = 0;
  private delivered = 0;
  private due = false;
  private closed = false;
  private onPaid: (() => void) | undefined;

  constructor(
    private readonly clock: Clock,
    record: TurnRecord | null,
    private readonly driver: StepDriver | undefined,
    private readonly diverged: (error: DarxError) => void,
  ) {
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
      this.diverged(divergence(expected, label));
      return new Promise(() => {});
    }
    let settle: Step['settle'];
    const result = new Awaitable((resolve, reject) => {
      settle = (reply) =>
        isFailure(reply) ? reject(decodeError(errorOf(reply))) : resolve(decodeValue(reply!));
    });
    // A step may fail while the handler awaits another, which is no unhandled rejection.
    result.catch(() => {});
    result.heeded = false;
    this.all.push({ number, label, work, result, round: this.delivered, settle });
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
      if (!step.settle || step.work.kind === 'call') continue;
      step.owed ||= !step.result.heeded || step.number >= this.launched;
      owes ||= step.owed;
    }
    return owes;
  }

  /** Calls back once nothing is owed any more. */
  whenPaid(callback: () => void): void {
    this.onPaid = callback;
  }

  /** Throws the error of an effect that failed with nothing there to catch it. */
  throwUnheeded(): void {
    for (const { error, result, work } of this.all) {
      if (error && !result.heeded && work.kind !== 'call') throw decodeError(error);
    }
  }

  /** The steps whose results the log lacks. */
  unfinished(): Step[] {
    return this.all.filter((step) => !this.finished.has(step.number));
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

  close(): void {
    this.closed = true;
    this.driver?.close();
  }

  private schedule(): void {
    if (this.due) return;
    this.due = true;
    this.clock.defer(() => this.tick());
  }

  private tick(): void {
    if (this.closed) return;
    if (this.onPaid && !this.owes()) return this.onPaid();
    for (const step of this.all.slice(this.launched)) {
      if (this.finished.has(step.number)) continue;
      this.driver?.launch(step, (reply) => {
        this.arrived.push([step, reply]);
        this.schedule();
      });
    }
    this.launched = this.all.length;
    const next = this.recorded.at(0);
    if (next) {
      const [number, now, reply] = next;
      const step = this.all[number];
      if (step) {
        this.recorded.shift();
        return this.deliver(step, now, reply);
      }
    }
    const [step, reply = null] = this.arrived.shift() ?? [];
    if (!step) {
      this.due = false;
      return;
    }
    invariant(this.driver, 'only a driver brings new results');
    const now = this.clock.now();
    this.finished.add(step.number);
    this.driver.record(step, now, reply, (logged) => this.deliver(step, now, logged));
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

/** `cycle` runs from the agent that is called to the one that calls it. */
export function cycleError(cycle: string[], outcome: 'not-handled' | 'unknown'): DarxError {
  const names = [...cycle, cycle[0]].join(' -> ');
  const text = `A cycle of calls would wait for ever: ${names}. Make one of them a send.`;
  return new DarxError('CALL_CYCLE', text, { outcome });
}

function divergence(expected: string, actual: string): DarxError {
  return new DarxError(
    'REPLAY_DIVERGED',
    `The handler took another path when it was resumed: it came to ${actual} where it first came to ${expected}. ` +
      'Let its calls and effects depend only on state, arguments, results, ctx.now() and ctx.random().',
  );
}
