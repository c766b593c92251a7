import { invariant } from '../../base/assert.js';
import { checkSize } from '../../base/check.js';
import { encodeError, encodeValue } from '../../base/codec.js';
import { DarxError } from '../../base/errors.js';
import { Scope, backoffMs, sleep } from '../../base/scope.js';
import type { Agent } from '../agent.js';
import { CALL, Op, sizeOfReply, type Reply } from '../ledger/entry.js';
import type {
  ClosingCall,
  ReplicatedLog,
  Delivery,
  LeaderServices,
} from '../executor/leader-services.js';
import type { Step, StepDriver, Work } from './steps.js';
import type { PoisonGuard } from '../executor/poison-guard.js';
import { outsideTurns, type Turn } from './turn.js';

const LONGEST_BACKOFF_MS = 60_000;
/** A result of this size is recorded past the limit too, since the error in its place is no smaller. */
const SMALL_RESULT_BYTES = 256;

/**
 * Does one turn's calls and effects, on the leader. Each is committed to the log before it starts,
 * under a serial that any later leader finds there and uses again.
 */
export class StepRunner implements StepDriver {
  private readonly deliveries = new Map<Step, Delivery>();
  private abort = new AbortController();
  private readonly scope: Scope;
  private recordedBytes = 0;

  constructor(
    private readonly agent: Agent,
    private readonly turn: Turn,
    private readonly log: ReplicatedLog,
    private readonly services: LeaderServices,
    private readonly poisonGuard: PoisonGuard,
  ) {
    this.scope = new Scope(agent.services.env.clock);
    for (const [, , reply] of agent.ledger.record?.results ?? []) {
      this.recordedBytes += sizeOfReply(reply);
    }
  }

  launch(step: Step, done: (reply: Reply) => void): void {
    const { ledger } = this.agent;
    const repeated = step.number < (ledger.record?.steps.length ?? 0);
    if (!repeated) {
      const { startedAt, seed } = this.turn.fixInputs();
      this.log.append([Op.Issue, step.label, this.scope.now(), startedAt, seed]);
    }
    const issued = ledger.record?.steps[step.number];
    invariant(issued, 'a step is in the log before it starts');
    const [, serial, sentAt] = issued;
    this.log.afterCommit(() => {
      if (this.scope.closed) return;
      const { work } = step;
      if (work.kind === 'call') {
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
        outsideTurns(() => this.perform(work, step.label, serial)).then(done, (error: unknown) =>
          done([encodeError(error)]),
        );
      }
      this.poisonGuard.relax();
    });
  }

  record(step: Step, now: number, result: Reply, then: (logged: Reply) => void): void {
    const reply = this.bounded(step, result);
    this.recordedBytes += sizeOfReply(reply);
    this.log.append([Op.Result, step.number, now, reply], sizeOfReply(reply));
    const delivery = this.deliveries.get(step);
    this.deliveries.delete(step);
    if (delivery) this.log.afterCommit(() => delivery.release());
    this.poisonGuard.beforeResuming(() => then(reply));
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

  private closing(
    step: Step,
    { target, extras }: Work & { kind: 'call' },
  ): ClosingCall | undefined {
    if (!extras.chain?.includes(target)) return undefined;
    return {
      cycle: extras.chain.slice(extras.chain.indexOf(target)),
      scope: this.scope,
      awaited: () => this.turn.steps.awaited().includes(step),
    };
  }

  /** The result, or an error if the turn's record has no room for it. */
  private bounded({ label }: Step, result: Reply): Reply {
    const { name, services } = this.agent;
    const { turnBytes } = services.env.limits;
    const bytes = sizeOfReply(result);
    if (bytes <= SMALL_RESULT_BYTES || this.recordedBytes + bytes <= turnBytes) return result;
    const text = `The ${label} of agent "${name}" has run, but its result of ${bytes} bytes is dropped: one turn's results would pass the limit turnBytes of ${turnBytes}. Return less, or go on in a later turn, by ctx.after.`;
    return [encodeError(new DarxError('LIMIT_EXCEEDED', text))];
  }

  private async perform(
    work: Exclude<Work, { kind: 'call' }>,
    label: string,
    serial: number,
  ): Promise<Reply> {
    const what = `the result of ${label} of agent "${this.agent.name}"`;
    const gid = this.agent.ledger.forebearOf(serial) ?? this.services.gid;
    const result =
      work.kind === 'start'
        ? await this.services.sender.start(work.request)
        : await this.retrying(work, `${gid}-${serial}`);
    const bytes = encodeValue(result, what);
    checkSize(what, bytes.length, this.agent.services.env.limits.messageBytes);
    return bytes;
  }

  private async retrying(work: Work & { kind: 'effect' }, key: string): Promise<unknown> {
    const { run } = work;
    for (let failures = 0; ;) {
      if (this.abort.signal.aborted) await this.confirmed();
      const { signal } = this.abort;
      // What an interrupted run gives, value or error, may be cut short. It counts for nothing.
      try {
        const call = (): unknown => run({ idempotencyKey: key, signal });
        const result = await (this.turn.span ? this.turn.span.within(call) : call());
        if (!signal.aborted) return result;
      } catch (error) {
        if (signal.aborted) continue;
        if (failures >= work.retries) throw error;
        await sleep(this.scope, backoffMs(failures++, work.backoffMs, LONGEST_BACKOFF_MS));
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
        if (this.abort.signal.aborted) this.abort = new AbortController();
        resolve();
      });
    });
  }
}
