/**
 * Jobs that stream, wait and are cancelled. What stands of a job's output is what its surviving run
 * emitted, each signal is taken once, and a cancel either stops a job or comes too late.
 */
import assert from 'node:assert/strict';
import {
  TaskShell,
  type DarxClient,
  type DarxError,
  type Job,
  type OutputPart,
  type RemoteTask,
} from 'darx';
import { hasCode } from '../../../src/base/assert.js';
import { reach } from './casting.js';
import {
  allowedRuns,
  fateOf,
  unlessForgotten,
  type Fate,
  type Scene,
  type Stage,
} from './stage.js';

interface Plan {
  token: string;
  waitMs: number;
  /** Whether its wait races a sleep, in place of having a timeout. */
  races: boolean;
  rethrows: boolean;
  clerk: string;
}

interface Report {
  /** What it knows to have emitted. */
  words: string[];
  drafted: boolean;
  ending: 'open' | 'shipped' | 'undone';
  shippedAt?: number;
}

/** What the current run's effects reach. */
let outside: {
  draft(token: string, emit: (word: string) => void): Promise<string[]>;
  /** Resolves with the true time. */
  step(token: string, name: 'ship' | 'undo'): Promise<number>;
};

export class Saga extends TaskShell {
  static override type = 'Saga';
  state = { reports: new Map<string, Report>(), signals: [] as string[], stamps: [] as string[] };

  async run(plan: Plan): Promise<string[]> {
    const { ctx } = this;
    const { token } = plan;
    this.state.reports.set(token, { words: [], drafted: false, ending: 'open' });
    const report = this.state.reports.get(token)!;
    const say = (word: string): void => {
      report.words.push(word);
      ctx.emit(word);
    };
    try {
      say('open');
      const options = { retries: 100, backoffMs: 5 };
      const words = await ctx.effect('draft', ({ emit }) => outside.draft(token, emit), options);
      report.words.push(...words);
      report.drafted = true;
      const signal = await (plan.races ? this.#race(plan.waitMs) : this.#take(plan.waitMs));
      say(signal ?? 'silence');
      await reach<Saga>(ctx, plan.clerk).call.stamp(token).catch(unlessForgotten);
      report.shippedAt = await ctx.effect('ship', () => outside.step(token, 'ship'));
      report.ending = 'shipped';
    } catch (error) {
      if ((error as DarxError).code !== 'CANCELLED') throw error;
      await ctx.effect('undo', () => outside.step(token, 'undo'));
      report.ending = 'undone';
      // The stage keeps the report through the throw.
      await ctx.sleep(1);
      if (plan.rethrows) throw error;
    }
    return [...report.words];
  }

  async stamp(token: string): Promise<void> {
    this.state.stamps.push(token);
    await this.ctx.sleep(20);
  }

  relay(to: string, token: string): void {
    void reach(this.ctx, to).signal('go', token);
  }

  async drain(): Promise<void> {
    while (await this.#take(1));
  }

  async #take(timeoutMs: number): Promise<string | undefined> {
    try {
      return this.#note(await this.ctx.waitFor<string>('go', { timeoutMs }));
    } catch (error) {
      if ((error as DarxError).code !== 'TIMEOUT') throw error;
      return undefined;
    }
  }

  async #race(ms: number): Promise<string | undefined> {
    const signal = await Promise.race([this.ctx.waitFor<string>('go'), this.ctx.sleep(ms)]);
    return signal ? this.#note(signal) : undefined;
  }

  #note(signal: string): string {
    this.state.signals.push(signal);
    return signal;
  }
}

interface Order {
  plan: Plan;
  begun: Fate<Job<string[]>>;
  /** What a reader saw while the faults raged. */
  followed?: OutputPart<string>[];
  /** When a cancel was acknowledged. */
  cancelledAt?: number;
}

interface Signal {
  token: string;
  /** Unset if it went by way of the clerk. */
  sender: DarxClient | undefined;
  fate: Fate;
}

export async function sagasScene(stage: Stage): Promise<Scene> {
  const { cluster, dice } = stage;
  const saga = await stage.hire(Saga, 'saga');
  const clerk = await stage.hire(Saga, 'clerk');
  const orders: Order[] = [];
  const signals: Signal[] = [];
  const steps = new Set<string>();
  outside = {
    async draft(token, emit) {
      steps.add(`${token} draft`);
      const words = Array.from({ length: dice.between(1, 4) }, () => stage.token());
      for (const word of words) {
        emit(word);
        await cluster.sleep(dice.span(1, 100));
      }
      if (dice.chance(0.2)) throw new Error('Try again.');
      return words;
    },
    async step(token, name) {
      steps.add(`${token} ${name}`);
      await cluster.sleep(dice.span(1, 100));
      return cluster.clock.monotonic();
    },
  };
  const anyHandle = () => reach<Saga>(stage.anyClient(), saga.name);

  const follow = async (id: string): Promise<OutputPart<string>[]> => {
    const parts: OutputPart<string>[] = [];
    await stage.insist(async () => {
      const output = anyHandle().job(id).output<string>({ after: parts.length });
      for await (const part of output) parts.push(part);
    });
    return parts;
  };

  const cancel = async (order: Order, id: string): Promise<void> => {
    await cluster.sleep(dice.span(1, 600));
    await stage.insist(() => anyHandle().job(id).cancel());
    order.cancelledAt = cluster.clock.monotonic();
  };

  const begin = async (): Promise<void> => {
    const [races, rethrows] = [dice.chance(0.4), dice.chance(0.5)];
    const waitMs = dice.span(5, 800);
    const plan = { token: stage.token(), waitMs, races, rethrows, clerk: clerk.name };
    const order: Order = { plan, begun: await fateOf(anyHandle().begin.run(plan)) };
    orders.push(order);
    if (order.begun.kind !== 'done') return;
    const { id } = order.begun.reply;
    // A reader keeps a keyed agent awake, so some jobs have none.
    await Promise.all([
      dice.chance(0.6) && follow(id).then((parts) => (order.followed = parts)),
      dice.chance(0.4) && cancel(order, id),
    ]);
  };

  const signal = async (): Promise<void> => {
    const [client, token, relayed] = [stage.anyClient(), stage.token(), dice.chance(0.2)];
    const sent = relayed
      ? reach<Saga>(client, clerk.name).call.relay(saga.name, token)
      : reach<Saga>(client, saga.name).signal('go', token);
    signals.push({ token, sender: relayed ? undefined : client, fate: await fateOf(sent) });
  };

  return {
    agents: [saga.name, clerk.name],
    play() {
      stage.repeat(900, begin);
      stage.repeat(2000, begin);
      stage.repeat(dice.span(400, 2000), signal);
    },
    async verify() {
      await awaitJobs(stage, saga, orders);
      await stage.insist(() => saga.call.drain());
      const { stamps } = await clerk.readState();
      const letters = (await clerk.deadLetters()).map(({ args }) => args[0]);
      const state = await saga.readState();
      checkSignals(signals, state.signals, stage.forgetful ? letters : []);
      for (const order of orders) {
        const { token } = order.plan;
        const report = state.reports.get(token);
        const stamped = stamps.filter((one) => one === token).length;
        const least = report?.ending === 'shipped' && !stage.forgetful ? 1 : 0;
        assert.ok(stamped >= least && stamped <= 1, `saga ${token} was stamped ${stamped} times`);
        assert.equal(
          steps.has(`${token} undo`),
          report?.ending === 'undone',
          `saga ${token} undid`,
        );
        assert.ok(report || !steps.has(`${token} draft`), `saga ${token} ran, and left no report`);
        await checkOrder(saga, order, report);
      }
    },
  };
}

/** Looks from outside first, since a request would wake a sleeper whose wait has been lost. */
async function awaitJobs(stage: Stage, saga: RemoteTask<Saga>, orders: Order[]): Promise<void> {
  const { cluster } = stage;
  const owed = orders.filter(({ begun, cancelledAt }) => begun.kind === 'done' && !cancelledAt);
  const haveEnded = async (): Promise<boolean> =>
    Object.values(await cluster.statesOf<Saga['state']>(saga)).some(({ reports }) =>
      owed.every(({ plan }) => (reports.get(plan.token)?.ending ?? 'open') !== 'open'),
    );
  if (owed.length > 0) await cluster.until(haveEnded).catch(() => assert.fail('a saga never ends'));
}

function checkSignals(signals: Signal[], taken: string[], inDoubt: unknown[]): void {
  const latest = new Map<DarxClient, number>();
  for (const { token, sender, fate } of signals) {
    const times = taken.filter((one) => one === token).length;
    const allowed = inDoubt.includes(token) ? [0, 1] : allowedRuns(fate);
    assert.ok(
      allowed.includes(times),
      `signal ${token} was ${fate.kind}, and taken ${times} times`,
    );
    if (!sender || times === 0) continue;
    const place = taken.indexOf(token);
    assert.ok(place > (latest.get(sender) ?? -1), `signal ${token} overtook an older one`);
    latest.set(sender, place);
  }
}

async function checkOrder(
  saga: RemoteTask<Saga>,
  { plan, begun, followed, cancelledAt }: Order,
  report: Report | undefined,
): Promise<void> {
  const what = `saga ${plan.token}`;
  if (cancelledAt === undefined) {
    assert.ok(allowedRuns(begun).includes(report ? 1 : 0), `${what} was ${begun.kind}`);
    assert.equal(report?.ending ?? 'shipped', 'shipped', `${what} was stopped by nobody`);
  } else {
    assert.notEqual(report?.ending, 'open', `${what} was cancelled, and could not compensate`);
    assert.ok((report?.shippedAt ?? 0) <= cancelledAt, `${what} went on after its cancel`);
  }
  if (begun.kind !== 'done') return;
  const job = saga.job<string[]>(begun.reply.id);
  const result = await job.result().catch((error: unknown) => {
    if (!hasCode(error, 'CANCELLED')) throw error;
  });
  const fails = !report || (report.ending === 'undone' && plan.rethrows);
  assert.deepEqual(result, fails ? undefined : report.words, `${what} has another result`);
  assert.equal((await job.status()).state, fails ? 'cancelled' : 'done');

  const parts: OutputPart<string>[] = [];
  for await (const part of job.output<string>()) parts.push(part);
  assert.deepEqual(followed ?? parts, parts, `a reader of ${what} saw other output`);
  // A draft that was cancelled leaves words of which the handler knows nothing.
  const known = report?.drafted ? standing(parts) : standing(parts).slice(0, 1);
  assert.deepEqual(known, report?.words ?? [], `the output of ${what} is not its result`);
}

function standing(parts: OutputPart<string>[]): string[] {
  const retracted = new Set(parts.flatMap((part) => ('retracts' in part ? part.retracts : [])));
  return parts.flatMap((part) =>
    'value' in part && !retracted.has(part.serial) ? part.value : [],
  );
}
