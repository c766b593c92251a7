/**
 * A job is one long turn: effects in a row, side by side and in a race, and a call. Each effect
 * gives a new result every time that it runs, and is told all results before it. So if a finished
 * step ran again, or a step began before the earlier ones were committed, the outside world would
 * see one step with two different pasts.
 */
import assert from 'node:assert/strict';
import { TaskShell } from 'darx';
import { reach } from './casting.js';
import {
  allowedRuns,
  fateOf,
  unlessForgotten,
  type Fate,
  type Scene,
  type Stage,
} from './stage.js';

interface Request {
  idempotencyKey: string;
  past: string;
}

/** The service that the current run's effects reach. */
let outside: (step: string, request: Request) => Promise<string>;

export class Tally extends TaskShell {
  static override type = 'Tally';
  state = { jobs: [] as string[] };

  count(job: string): number {
    return this.state.jobs.push(job);
  }
}

export class Worker extends TaskShell {
  static override type = 'Worker';
  state = { reports: [] as [job: string, report: string][] };

  async work(job: string, tally: string): Promise<string> {
    const results = [`${this.state.reports.length}`, this.ctx.uuid()];
    const step = (label: string): Promise<string> => {
      const past = results.join(' ');
      return this.ctx.effect(label, ({ idempotencyKey }) =>
        outside(`${job} ${label}`, { idempotencyKey, past }),
      );
    };
    results.push(await step('first'));
    results.push(`${await reach<Tally>(this.ctx, tally).call.count(job).catch(unlessForgotten)}`);
    results.push(...(await Promise.all([step('left'), step('right')])));
    const rivals = [step('hare'), step('tortoise')];
    results.push(await Promise.race(rivals));
    await Promise.all(rivals);
    const report = results.join(' ');
    await step('last');
    this.state.reports.push([job, report]);
    return report;
  }
}

export async function jobsScene(stage: Stage): Promise<Scene> {
  const { cluster, dice } = stage;
  const worker = await stage.hire(Worker, 'worker');
  const tally = await stage.hire(Tally, 'tally');
  const requests = new Map<string, Request[]>();
  const fates = new Map<string, Fate<string | void>>();
  outside = async (step, request) => {
    requests.set(step, [...(requests.get(step) ?? []), request]);
    await cluster.sleep(dice.span(1, 300));
    return stage.token();
  };
  const order = async (): Promise<void> => {
    const job = stage.token();
    const task = reach<Worker>(stage.anyClient(), worker.name);
    const way = dice.chance(0.15) ? task.send : task.call;
    fates.set(job, await fateOf<string | void>(way.work(job, tally.name)));
  };
  return {
    agents: [worker.name, tally.name],
    play() {
      stage.repeat(1000, order);
      stage.repeat(2000, order);
    },
    async verify() {
      const { reports } = await worker.readState();
      const { epoch } = await worker.status();
      for (const [job, fate] of fates) {
        const own = reports.filter(([id]) => id === job).map(([, report]) => report);
        const why = `job ${job}, which was ${fate.kind}, ran ${own.length} times`;
        assert.ok(allowedRuns(fate).includes(own.length), why);
        if (fate.kind === 'done' && fate.reply) assert.equal(fate.reply, own[0]);
        assert.equal(requests.get(`${job} last`)?.[0]?.past, own[0], `job ${job} forgot its past`);
        assert.equal(requests.has(`${job} first`), own.length > 0, `job ${job} was left half done`);
      }
      const keys = new Set<string>();
      for (const [step, [first, ...again]] of requests) {
        for (const one of again) assert.deepEqual(one, first, `step ${step} ran with two pasts`);
        assert.ok(again.length < epoch, `step ${step} ran more often than there were leaders`);
        keys.add(first!.idempotencyKey);
      }
      assert.equal(keys.size, requests.size, 'two steps share an idempotency key');
      const { jobs } = await tally.readState();
      const counted = reports.filter(
        ([job, report]) => jobs.includes(job) || !(stage.forgetful && report.includes('forgotten')),
      );
      assert.deepEqual(
        jobs,
        counted.map(([job]) => job),
        'each job makes its call once',
      );
    },
  };
}
