import { expect } from 'chai';
import { build, type BuildOptions } from 'esbuild';
import { TaskShell } from '../../src/index.js';
import { TestCluster } from '../../src/testing/index.js';
import { workbench } from '../cli/support.js';

class Counter extends TaskShell {
  state = { n: 0 };
  add(by: number) {
    return (this.state.n += by);
  }
}

/** It takes darx by `import` and by `require`, logs, and looks for a trace, so it loads packages late too. */
const FILES = {
  'required.cjs': `exports.Required = require('darx').DarxError;`,
  'main.mjs': `
    import { connect, TaskShell } from 'darx';
    import { uiMessageStream } from 'darx/ai';
    import { ReplicatedTree } from 'darx/blocks';
    import { gateway } from 'darx/gateway';
    import { connect as connectPage } from 'darx/browser';
    import { Required } from './required.cjs';

    class Counter extends TaskShell {}
    class Typed extends TaskShell { static type = 'Counter'; }

    globalThis[Symbol.for('opentelemetry.js.api.1')] = {};
    connect(process.argv[2], { log: { level: 'debug' } }).then(async (darx) => {
      const hits = await darx.startTask(Typed, process.argv[3]);
      const unknown = await hits.call.subtract(1).catch((error) => error);
      const failureOf = (work) => work().then(() => 'none', (error) => error.message);
      const handle = gateway(darx, { authorize: () => ({ caller: 'you' }) });
      const page = connectPage('http://127.0.0.1/darx', { fetch: (url, init) => handle(new Request(url, init)) });
      const chunks = [];
      for await (const { type } of uiMessageStream(await hits.begin.add(0))) chunks.push(type);
      console.log(JSON.stringify({
        chunks: chunks.join(),
        sum: await hits.call.add(2),
        fromPage: await page.findTask(process.argv[3]).call.add(1),
        oneCopy: unknown instanceof Required,
        block: typeof ReplicatedTree,
        named: await failureOf(async () => darx.startTask(Counter, 'named')),
        keyed: await failureOf(async () => darx.task(Counter, 'key').call.add(1)),
      }));
      page.close();
      await darx.close();
    });`,
};

describe('a client that esbuild has bundled', () => {
  const bench = workbench();
  let cluster: TestCluster;
  before(async () => void (cluster = await TestCluster.start({ agents: [Counter], servers: 1 })));
  after(() => cluster.stop());

  async function runBundled(name: string, options: BuildOptions) {
    const cwd = bench.folder();
    await build({
      absWorkingDir: bench.project(FILES),
      entryPoints: ['main.mjs'],
      outfile: `${cwd}/${name}`,
      platform: 'node',
      bundle: true,
      logLevel: 'error',
      ...options,
    });
    const args = [name, cluster.addresses[0]!, name];
    const result = JSON.parse(await bench.succeed(process.execPath, args, { cwd }));
    expect(result).to.include({ sum: 2, fromPage: 3, oneCopy: true, block: 'function' });
    expect(result.chunks).to.equal('start,finish');
    return result;
  }

  it('runs as CommonJS, away from node_modules', async () => {
    expect(await runBundled('plain.cjs', { format: 'cjs' })).to.include({ named: 'none' });
  });

  it('runs as a minified ES module, and points a renamed class to static type', async () => {
    const { named, keyed } = await runBundled('small.mjs', { format: 'esm', minify: true });
    expect(named).to.include('give it a `static type`');
    expect(keyed).to.include('give it a `static type`');
  });
});
