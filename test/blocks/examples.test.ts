import { expect } from 'chai';
import { DistributedQueue, DistributedReplicantManager } from '../../src/blocks/index.js';
import { TestCluster } from '../../src/testing/index.js';
import { Program } from './support.js';

describe('the examples of the blocks', () => {
  let cluster: TestCluster;
  const programs: Program[] = [];
  const run = (name: string, ...args: string[]): Program => {
    const script = new URL(`../../docs/examples/${name}.ts`, import.meta.url);
    programs.push(new Program(cluster, script, ...args));
    return programs.at(-1)!;
  };

  before(async () => {
    cluster = await TestCluster.start({ agents: [], servers: 1, ephemeral: true });
  });

  after(async () => {
    await Promise.all(programs.map((program) => program.kill()));
    await cluster.stop();
  });

  it('chat gives a latecomer the history, and ends with its input', async () => {
    const alice = run('chat', 'alice');
    alice.input.write('hello\n');
    await alice.says(/^alice: hello/);
    const bob = run('chat', 'bob');
    bob.input.end('hi\n');
    expect(await bob.exited).to.equal(0);
    expect(bob.lines).to.eql(['* here: alice, bob', '(earlier) alice: hello', 'bob: hi']);
    await alice.says(/^bob: hi/);
  });

  it('work-queue does its jobs, and gives back the one that it is stopped in', async () => {
    const worker = run('work-queue', 'work');
    expect(await run('work-queue', 'add', '1', '600000').exited).to.equal(0);
    await worker.says(/working for 600000 ms/);
    expect(await worker.kill('SIGINT')).to.equal(0);
    expect(worker.lines).to.include('done with 1 ms');
    const jobs = await DistributedQueue.open(cluster.client, 'jobs');
    expect(jobs.contents()).to.eql([{ ms: 600_000 }]);
  });

  it('singleton stands by, and takes over with a greater token', async () => {
    const master = await DistributedReplicantManager.join(cluster.client, 'services', {
      memberName: 'a',
    });
    await master.add('reporter', {});
    const token = master.fencingToken('reporter')!;
    const standby = run('singleton', 'b');
    await standby.says(/standing by for a/);
    await master.close();
    const line = await standby.says(/serving with token/);
    expect(Number(line.split(' ').at(-1))).to.be.above(token);
    expect(await standby.kill('SIGINT')).to.equal(0);
  });
});
