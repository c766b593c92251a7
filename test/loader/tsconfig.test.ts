import { expect } from 'chai';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { ROOT, workbench } from '../cli/support.js';

/** Prints what `go` returns, for the first agent of each path. */
const PROBE = `
import { loadAgents } from ${JSON.stringify(pathToFileURL(join(ROOT, 'dist/loader/load-agents.js')).href)};
const results = {};
for (const path of process.argv.slice(1)) {
  results[path] = await loadAgents(path).then(([A]) => [A.name, new A().go()], (error) => error.message);
}
console.log(JSON.stringify(results));`;

const tsconfig = (compilerOptions: object) => JSON.stringify({ compilerOptions });
const agent = (before: string, body: string, decorator = '') =>
  `import { TaskShell } from 'darx';\n${before}\n${decorator} export class A extends TaskShell {\n${body}\n}`;
const LEGACY = agent(
  'function twice(_: object, __: string, d: any) { const m = d.value; d.value = () => 2 * m(); }',
  '@twice go() { return 21; }',
);

describe("an agent's tsconfig.json", () => {
  const bench = workbench();

  it('decides how decorators, fields and paths are compiled', async () => {
    const files = {
      'standard/a.ts': agent(
        'const twice = (m: any) => () => 2 * m(); const same = (c: any) => c;',
        'accessor n = 1; @twice go() { return 21; }',
        '@same',
      ),
      'commented/a.ts': agent(
        'const twice = (m: any) => () => 2 * m();',
        '/**\n * @returns 21\n */ @twice go() { return 21; }',
      ),
      'base.json': tsconfig({ experimentalDecorators: true }),
      'legacy/tsconfig.json': '{ "extends": "../base.json" /* with a comment */ }',
      'legacy/a.ts': LEGACY,
      'unset/a.ts': LEGACY,
      'metadata/tsconfig.json': tsconfig({
        experimentalDecorators: true,
        emitDecoratorMetadata: true,
      }),
      'metadata/a.ts': LEGACY,
      'fields/tsconfig.json': tsconfig({ target: 'ES2020' }),
      'fields/a.ts': agent(
        'const text = `a;\n{b}`;',
        'unset?: number;\n\ngo() {\nreturn ["unset" in this, text, /a.ts:(\\d+)/.exec(new Error().stack!)![1]];\n}',
      ),
      'paths/tsconfig.json': tsconfig({ paths: { '@lib/*': ['./lib/*'] } }),
      'paths/lib/answer.ts': 'export const answer: number = 42;',
      'paths/a.ts': agent("import { answer } from '@lib/answer.js';", 'go() { return answer; }'),
      'broken/a.ts': agent('', '@twice go() { return 21 21; }'),
    };
    const paths = Object.keys(files).filter((path) => path.endsWith('/a.ts'));
    const args = ['--input-type=module', '-e', PROBE, ...paths];
    const output = await bench.succeed(process.execPath, args, { cwd: bench.folder(files) });
    const { 'metadata/a.ts': metadata, 'unset/a.ts': unset, ...results } = JSON.parse(output);
    expect(metadata).to.include('emitDecoratorMetadata needs the package typescript');
    expect(unset).to.match(/^Cannot load unset\/a.ts:2: .* set experimentalDecorators/);
    expect(results).to.deep.equal({
      'standard/a.ts': ['A', 42],
      'commented/a.ts': ['A', 42],
      'legacy/a.ts': ['A', 42],
      'fields/a.ts': ['A', [false, 'a;\n{b}', '8']],
      'paths/a.ts': ['A', 42],
      'broken/a.ts': 'Cannot load broken/a.ts:4: Expected ";" but found "21"',
    });
  });
});
