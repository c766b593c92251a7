import { expect } from 'chai';
import { simulate, SimulationFailure, type TestCluster } from 'darx/testing';
import { failureOf } from '../support/failure.js';
import { Counter } from './agents.js';

async function storm(cluster: TestCluster): Promise<void> {
  const hits = await cluster.client.startTask(Counter, 'hits');
  cluster.chaos({ everyMs: 500 });
  for (let count = 1; count <= 10; count++) {
    expect(await hits.call.add(1)).to.equal(count);
    await cluster.sleep(300);
  }
  await cluster.heal();
}

async function failedSeed(run: Promise<unknown>): Promise<SimulationFailure> {
  const error = await failureOf<SimulationFailure>(run);
  expect(error).to.be.instanceOf(SimulationFailure);
  return error;
}

const agents = [Counter];

describe('simulate', () => {
  it('repeats a seed exactly, and gives another seed another run', async () => {
    const first = await simulate({ agents, seed: 5 }, storm);
    const other = await simulate({ agents, seed: 6 }, storm);
    const again = await simulate({ agents, seed: 5 }, storm);
    expect({ ...again, realMs: 0 }).to.eql({ ...first, realMs: 0 });
    expect(other.traceHash).to.not.equal(first.traceHash);
    expect(other.timeline).to.not.eql(first.timeline);
  });

  it('runs seeds in a row, and stops at the first that fails with its timeline', async () => {
    const seen: number[] = [];
    const failure = await failedSeed(
      simulate({ agents, seed: 10, seeds: 5 }, async (cluster) => {
        seen.push(cluster.seed);
        await cluster.crash('s2');
        if (cluster.seed === 12) throw new Error('unlucky');
      }),
    );
    expect(seen).to.eql([10, 11, 12]);
    expect(failure.message).to.match(/^Seed 12 failed: unlucky\n.*crash s2\n.*\n.*DARX_SEED=12/);
  });

  it('replays only the seed that DARX_SEED names', async () => {
    process.env.DARX_SEED = '77';
    const result = simulate({ agents, seeds: 100 }, async () => {});
    delete process.env.DARX_SEED;
    expect(await result).to.include({ seed: 77, seeds: 1 });
  });

  it('shows where in a handler the error that failed a seed was thrown', async () => {
    const { cause } = await failedSeed(
      simulate({ agents }, async ({ client }) =>
        (await client.startTask(Counter, 'c')).call.fail(),
      ),
    );
    expect((cause as Error).stack).to.match(/RangeError: on purpose\n.*agents\.ts/);
  });

  it('fails a seed in which a rejection or an exception goes unhandled', async () => {
    const strays = [() => void Promise.reject(new Error('stray')), () => expect.fail('stray')];
    for (const stray of strays) {
      const run = simulate({ agents }, async (cluster) => {
        cluster.clock.after(10, stray);
        await cluster.sleep(20);
      });
      expect((await failedSeed(run)).message).to.include('stray');
    }
  });

  it('fails a scenario that is stuck', async () => {
    const run = simulate({ agents, timeLimitMs: 5000 }, () => new Promise(() => {}));
    expect((await failedSeed(run)).message).to.include('stuck');
  });

  it('lets promises settle before time moves on', () =>
    simulate({ agents, servers: 1 }, async ({ clock }) => {
      const began = clock.monotonic();
      for (let i = 0; i < 1000; i++) await Promise.resolve();
      expect(clock.monotonic()).to.equal(began);
    }));

  it('keeps an ephemeral cluster within the promises under chaos', async () => {
    const { timeline } = await simulate({ agents, ephemeral: true, seeds: 5 }, async (cluster) => {
      const hits = await cluster.client.startTask(Counter, 'hits', { replicas: 2 });
      await hits.call.add(1);
      cluster.chaos({ faults: ['crash'], everyMs: 100 });
      await cluster.sleep(10_000);
      await cluster.heal();
      expect(await hits.call.add(1)).to.equal(2);
    });
    expect(timeline.filter(({ what }) => what.startsWith('crash')).length).to.be.above(3);
  });

  it('destroys no data while frames that chaos has delayed are on their way', async () => {
    const { timeline } = await simulate({ agents, ephemeral: true }, async (cluster) => {
      await cluster.client.startTask(Counter, 'hits');
      cluster.chaos({ faults: ['delay', 'crash'], everyMs: 100 });
      await cluster.sleep(20_000);
      await cluster.heal();
    });
    let arrivedAt = 0;
    const margins = timeline.flatMap(({ atMs, what }) => {
      const delay = /^end delay of (\d+) ms/.exec(what);
      if (delay) arrivedAt = Math.max(arrivedAt, atMs + Number(delay[1]));
      return what.startsWith('crash') && arrivedAt > 0 ? [atMs - arrivedAt] : [];
    });
    expect(margins).to.have.length.above(3);
    expect(Math.min(...margins)).to.be.at.least(0);
  });
});
