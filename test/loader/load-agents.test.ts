import { expect } from 'chai';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { ROOT, workbench } from '../cli/support.js';

const agent = (name: string, body = '') =>
  `import { TaskShell } from 'darx';\nexport class ${name} extends TaskShell { ${body} }\n`;
const commonAgent = (name: string, exported = `{ ${name} }`) =>
  `const { TaskShell } = require('darx');
class ${name} extends TaskShell {}
module.exports = ${exported};\n`;
const built = (path: string) => JSON.stringify(pathToFileURL(join(ROOT, 'dist', path)).href);

/** Loading changes the process for good, so it happens in another, without the tests' own loader. */
const PROBE = `
import { loadAgents } from ${built('loader/load-agents.js')};
import { TaskShell } from ${built('index.js')};
const results = {};
for (const path of process.argv.slice(1)) {
  results[path] = await loadAgents(path).then(
    (all) => all.map((one) => (one.prototype instanceof TaskShell ? one.name : 'a stranger')),
    (error) => error.code + ' ' + error.message,
  );
}
console.log(JSON.stringify(results));`;

const ANOTHER_COPY = {
  'node_modules/darx/package.json': '{ "name": "darx", "main": "index.cjs" }',
  'node_modules/darx/index.cjs': 'exports.TaskShell = class {};',
};

describe('loadAgents', () => {
  const bench = workbench();

  async function load(cwd: string, paths: string[]): Promise<Record<string, string | string[]>> {
    const args = ['--input-type=module', '-e', PROBE, ...paths];
    return JSON.parse(await bench.succeed(process.execPath, args, { cwd }));
  }

  const KINDS = {
    'esm/package.json': '{ "type": "module" }',
    'esm/a.ts': `import { Base } from './lib/base.js';
      enum Mood { Calm }
      await Promise.resolve();
      export class A extends Base { state: { mood: Mood } = { mood: Mood.Calm }; }
      export const notAnAgent = 1;`,
    'esm/b.js': agent('B'),
    'esm/c.cjs': commonAgent('C', 'C'),
    'esm/index.ts': `export * from './a.js'; export { TaskShell } from 'darx';`,
    'esm/lib/base.js': agent('Base'),
    'esm/a.test.ts': 'throw new Error("tests are not agents");',
    'esm/notes.md': 'Not code.',
    'cjs/package.json': '{ "type": "commonjs" }',
    'cjs/d.js': commonAgent('D'),
    'cjs/e.ts': agent('E').replace('export', 'export default'),
    'cjs/f.mjs': agent('F'),
  };
  const places = {
    'where darx is not installed': () => bench.folder(KINDS),
    'where another copy of darx is installed': () => bench.folder({ ...KINDS, ...ANOTHER_COPY }),
    'where this copy is installed': () => bench.project(KINDS),
  };
  for (const [where, make] of Object.entries(places)) {
    it(`loads .ts and .js, as ESM and as CommonJS, ${where}`, async () => {
      expect(await load(make(), ['esm', 'cjs', 'cjs/d.js'])).to.deep.equal({
        esm: ['A', 'B', 'C', 'Base'],
        cjs: ['D', 'E', 'F'],
        'cjs/d.js': ['D'],
      });
    });
  }

  it('says in one line what does not load, and where', async () => {
    const cwd = bench.project({
      'syntax.ts': `${agent('A')}\nconst x = ;`,
      'syntax.mjs': `${agent('A')}\nconst x = ;`,
      'syntax.cjs': `\nconst x = ;`,
      'nested.ts': `import './syntax.ts';`,
      'throws.ts': `interface Gone {\n  a: 1;\n}\nthrow new Error('no key\\nis set');`,
      'imports.ts': `\nimport 'left-out';`,
      'empty.ts': 'export const one = 1;',
      'nameless.ts': `import { TaskShell } from 'darx'; export default class extends TaskShell {}`,
      'version.ts': agent('A', 'static version = 0;'),
      'twice/a.ts': agent('Same'),
      'twice/b.ts': agent('Other', `static type = 'Same';`),
      'notes.txt': '',
    });
    const expected = {
      'syntax.ts': 'syntax.ts:4: Unexpected token',
      'syntax.mjs': 'syntax.mjs:4: Unexpected token',
      'syntax.cjs': 'syntax.cjs:2: Unexpected token',
      'nested.ts': 'syntax.ts:4: Unexpected token',
      'throws.ts': 'throws.ts:4: no key',
      'imports.ts': "imports.ts:2: Cannot find module 'left-out'",
      'empty.ts': 'empty.ts: it exports no agent.',
      'nameless.ts': 'nameless.ts: an agent class has no name.',
      'version.ts': 'version.ts: A.version must be',
      twice: 'twice/b.ts: twice/a.ts has another agent of type "Same".',
      'notes.txt': 'notes.txt: agents must be in a .ts or .js file',
      'emty.ts': 'emty.ts: there is no such file or folder. Did you mean "empty.ts"?',
    };
    const results = await load(cwd, Object.keys(expected));
    for (const [path, message] of Object.entries(expected)) {
      expect(results[path]).to.include(`LOAD_FAILED Cannot load ${message}`).and.not.include('\n');
    }
  });
});
