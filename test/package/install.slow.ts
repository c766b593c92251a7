/** Installs the package as users do. It needs the registry, so only `npm run test:package` runs it. */
import { expect } from 'chai';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { COUNTER, ROOT, workbench, writeFiles } from '../cli/support.js';

const JS_AGENT = 'class Greeter extends TaskShell { greet(name) { return `Hello, ${name}`; } }';
const USE = `connect(process.argv[2]).then(async (darx) => {
  const [hits, door] = [await darx.startTask('Counter', 'hits'), await darx.startTask(Greeter, 'door')];
  console.log(await hits.call.add(2), await door.call.greet('you'), typeof simulate, typeof Channel);
  await darx.close();
});`;

const PROJECTS = {
  module: {
    'agents/greeter.js': `import { TaskShell } from 'darx';\nexport ${JS_AGENT}`,
    'client.js': `import { connect } from 'darx';
      import { simulate } from 'darx/testing';
      import { Channel } from 'darx/blocks';
      import { Greeter } from './agents/greeter.js';
      ${USE}`,
  },
  commonjs: {
    'agents/greeter.js': `const { TaskShell } = require('darx');\nexports.Greeter = ${JS_AGENT}`,
    'client.js': `const { connect } = require('darx');
      const { simulate } = require('darx/testing');
      const { Channel } = require('darx/blocks');
      const { Greeter } = require('./agents/greeter.js');
      ${USE}`,
  },
};

describe('the installed package', function () {
  this.timeout(600_000);
  const bench = workbench();
  const npm = (cwd: string, ...args: string[]) => bench.succeed('npm', args, { cwd });
  const install = (cwd: string, ...specs: string[]) =>
    npm(cwd, 'install', '--prefer-offline', '--no-audit', '--no-fund', ...specs);
  let archive: string;

  before(async () => {
    const folder = bench.folder();
    const printed = await npm(ROOT, 'pack', '--pack-destination', folder);
    archive = join(folder, printed.trim().split('\n').at(-1)!);
  });

  it('is clean by publint', async () => {
    const publint = join(ROOT, 'node_modules/.bin/publint');
    expect(await bench.succeed(publint, ['--strict', archive], { cwd: ROOT })).to.include(
      'All good',
    );
  });

  const sources = {
    'npm pack': () => archive,
    'a git URL': () => `git+${pathToFileURL(ROOT).href}`,
  };
  for (const [source, spec] of Object.entries(sources)) {
    it(`from ${source}, runs .ts and .js agents in ESM and CommonJS projects`, async () => {
      const root = bench.folder({ 'package.json': '{}' });
      await install(root, spec());
      for (const [type, files] of Object.entries(PROJECTS)) {
        const cwd = join(root, type);
        writeFiles(cwd, {
          ...files,
          'agents/counter.ts': COUNTER,
          'package.json': JSON.stringify({ type }),
        });
        const bin = join(root, 'node_modules/.bin/darx');
        const { launcher, ready, addresses } = await bench.launch(['agents'], { cwd }, bin);
        const printed = await bench.succeed(process.execPath, ['client.js', addresses[0]!], {
          cwd,
        });
        expect(printed).to.equal('2 Hello, you function function\n');

        const page = await (await fetch(ready.dashboard!)).text();
        const assets = [...page.matchAll(/(?:src|href)="([^"#]+\.(?:js|css|svg))"/g)];
        expect(assets).not.to.be.empty;
        for (const [, path] of assets) {
          expect((await fetch(new URL(path!, ready.dashboard))).status, path).to.equal(200);
        }
        expect(await launcher.signalGroup('SIGINT')).to.equal(0);
      }
    });
  }

  it('writes a project that installs, passes its test, and compiles with every declaration checked', async () => {
    const host = bench.folder({ 'package.json': '{}' });
    await install(host, archive);
    const cwd = bench.folder();
    await bench.succeed(join(host, 'node_modules/.bin/darx'), ['init'], { cwd });
    await install(cwd);
    expect(await npm(cwd, 'test')).to.match(/pass 1$/m);

    const typedCalls = readFileSync(join(ROOT, 'test/package/typed-calls.ts'), 'utf8');
    writeFiles(cwd, { 'typed.mts': typedCalls, 'typed.cts': typedCalls });
    await bench.succeed(join(cwd, 'node_modules/.bin/tsc'), ['--skipLibCheck', 'false'], { cwd });
  });
});
