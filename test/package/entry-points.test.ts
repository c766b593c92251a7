import { expect } from 'chai';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import ts from 'typescript';
import { BIN, ROOT, workbench } from '../cli/support.js';

/** Prints the URL of every module that the process has compiled, however it was loaded. */
const LIST_MODULES = `
const session = new (require('node:inspector').Session)();
session.connect();
session.on('Debugger.scriptParsed', ({ params }) => console.log(params.url));
process.on('exit', () => session.post('Debugger.enable'));`;

const MANIFEST = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
const ENTRIES = Object.values<{ default: string }>(MANIFEST.exports).filter((one) => one.default);

describe('the entry points', () => {
  const bench = workbench();
  const node = (cwd: string, ...args: string[]) => bench.succeed(process.execPath, args, { cwd });

  it('give the same objects to require and to import', async () => {
    const cwd = bench.project({
      'both.cjs': `
        const required = [require('darx').connect, require('darx/testing').simulate, require('darx/blocks').Channel];
        Promise.all([import('darx'), import('darx/testing'), import('darx/blocks')]).then(([a, b, c]) =>
          console.log([a.connect, b.simulate, c.Channel].map((one, i) => one === required[i] && typeof one).join()));`,
    });
    expect(await node(cwd, 'both.cjs')).to.equal('function,function,function\n');
  });

  it('each say where bundlers, require and import find them', () => {
    for (const target of ENTRIES) {
      const path = target.default;
      const wanted = { module: path, require: path.replace(/js$/, 'cjs'), default: path };
      expect(Object.entries(target)).to.deep.equal(Object.entries(wanted));
    }
  });

  it('have declarations that name nothing which was left out as internal', () => {
    const roots = ENTRIES.map((target) => join(ROOT, target.default.replace(/js$/, 'd.ts')));
    const options = { module: ts.ModuleKind.NodeNext, strict: true, types: ['node'] };
    const program = ts.createProgram(roots, options);
    const problems = program
      .getSourceFiles()
      .filter(({ fileName }) => !fileName.includes('/node_modules/'))
      .flatMap((file) => program.getSemanticDiagnostics(file));
    expect(ts.formatDiagnostics(problems, ts.createCompilerHost(options))).to.equal('');
  });

  it('export classes and functions under their own names', async () => {
    const cwd = bench.project({
      'names.mjs': `
        const modules = await Promise.all(['darx', 'darx/testing', 'darx/blocks', 'darx/ai', 'darx/gateway', 'darx/browser'].map((one) => import(one)));
        const named = modules.flatMap(Object.entries).filter(([, value]) => typeof value === 'function');
        console.log(JSON.stringify(named.map(([key, value]) => [key, value.name])));`,
    });
    const named = JSON.parse(await node(cwd, 'names.mjs'));
    expect(named).to.deep.include(['RemoteTask', 'RemoteTask']);
    expect(named.filter(([key, name]) => key !== name)).to.deep.equal([]);
  });

  it('load neither the store, etcd nor the dashboard into a client', async () => {
    const cwd = bench.project({
      'list.cjs': LIST_MODULES,
      'client.mjs': `import 'darx'; import 'darx/blocks';`,
    });
    const loaded = await node(cwd, '-r', './list.cjs', 'client.mjs');
    // A bundle names each of its sources in a comment.
    const sources = loaded
      .split('\n')
      .filter((url) => url.includes('/dist/chunks/'))
      .map((url) => readFileSync(new URL(url), 'utf8'))
      .join('');
    expect(sources).to.include('// src/client/');
    expect(loaded).not.to.match(/node_modules\/(lmdb|etcd3|prom-client|jiti|winston)\//);
    expect(sources.match(/^\/\/ src\/(dashboard|http|cli|testing|server)\/.*/gm)).to.equal(null);
  });

  it('include a command that knows its version without loading gRPC', async () => {
    const cwd = bench.folder({ 'list.cjs': LIST_MODULES });
    const [first, ...loaded] = (await node(cwd, '-r', './list.cjs', BIN, '--version')).split('\n');
    expect(first).to.equal(MANIFEST.version);
    expect(loaded.join()).to.include('/commander/').and.not.include('/@grpc/');
  });
});
