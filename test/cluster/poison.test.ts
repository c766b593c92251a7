import { expect } from 'chai';
import { connect } from 'darx';
import { COUNTER, workbench } from '../cli/support.js';
import { refused } from '../support/failure.js';
import { until } from '../support/until.js';

const VANDAL = `import { TaskShell } from 'darx';
export class Vandal extends TaskShell {
  kill() { process.kill(process.pid, 'SIGKILL'); }
  litter() { void Promise.reject(new Error('Nobody waits for this.')); return process.pid; }
  pid() { return process.pid; }
}`;

describe('a bad agent under darx launch', function () {
  this.timeout(180_000);
  const bench = workbench();
  let launcher;
  let client;
  let vandal;

  before(async () => {
    const cwd = bench.project({ 'agents/counter.ts': COUNTER, 'agents/vandal.ts': VANDAL });
    const launched = await bench.launch(['agents', '--dashboard', 'off'], { cwd });
    launcher = launched.launcher;
    client = await connect(launched.addresses);
    vandal = await client.startTask('Vandal', 'vandal');
  });
  after(() => client?.close());

  it('does not end its server with an unhandled rejection', async () => {
    const pid = await vandal.call.litter();
    await launcher.printed(/unhandled rejection: Nobody waits for this/);
    expect(await vandal.call.pid()).to.equal(pid);
  });

  it('has a message that kills processes set aside, and other agents carry on', async () => {
    const hits = await client.startTask('Counter', 'hits');
    let [count, calm] = [0, false];
    const counting = async () => {
      while (!calm) expect(await hits.call.add(1)).to.equal(++count);
    };
    const poisoned = refused(vandal.call.kill(), 'POISON_MESSAGE');
    await Promise.all([counting(), poisoned.finally(() => (calm = true))]);

    expect(await vandal.deadLetters()).to.have.nested.property('[0].handler', 'kill');
    await until(async () => (await client.servers()).every(({ up }) => up));
    expect(await vandal.call.pid()).to.be.a('number');
    expect(await hits.call.get()).to.equal(count);
  });
});
