import { cpSync, readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'chai';
import { workbench } from '../cli/support.js';
import { release1, today, type Build } from './builds.js';

const ENTRY_POINTS = { darx: 'darx', testing: 'darx/testing', blocks: 'darx/blocks' } as const;
const SOURCES = ['agents', 'docs/examples', 'test/package/typed-calls.ts'];
const AGENT_TESTS = ['test/agents', 'test/support', '.mocharc.json'];
const TOOLS = ['@types', 'chai', 'tsx', 'zod'];

/** A module that names all that release 1's reports of its API list. */
function everyExport(): string {
  return Object.entries(ENTRY_POINTS)
    .flatMap(([report, from]) => {
      const api = readFileSync(join(release1.root, `docs/api/${report}.api.md`), 'utf8');
      return [...api.matchAll(/^export (?:abstract |\{ )?\w+ (?:as )?(\w+)/gm)].map(
        ([, name]) => `export type { ${name} as ${report}_${name} } from '${from}';\n`,
      );
    })
    .join('');
}

describe('code written against release 1', function () {
  this.timeout(180_000);
  const bench = workbench();
  const node = (cwd: string, ...args: string[]) => bench.succeed(process.execPath, args, { cwd });
  const tool = (path: string) => join(release1.root, 'node_modules', path);

  /** A project of release 1's day, with its tools, in which `build` is installed. */
  function project(build: Build): string {
    const compilerOptions = {
      target: 'ES2023',
      module: 'NodeNext',
      types: ['node'],
      strict: true,
      noImplicitOverride: true,
      skipLibCheck: true,
      rootDir: '.',
      outDir: 'out',
    };
    const folder = bench.folder({
      'package.json': '{ "type": "module" }',
      'tsconfig.json': JSON.stringify({ compilerOptions, include: ['*.ts', ...SOURCES] }),
      'exports.ts': everyExport(),
      'program.ts': readFileSync(new URL('programs/program.ts', import.meta.url)),
      'node_modules/.keep': '',
    });
    for (const path of [...SOURCES, ...AGENT_TESTS]) {
      cpSync(join(release1.root, path), join(folder, path), { recursive: true });
    }
    for (const name of TOOLS) symlinkSync(tool(name), join(folder, 'node_modules', name));
    symlinkSync(build.root, join(folder, 'node_modules/darx'));
    return folder;
  }

  it("finds each value that it exported in today's entry points", () => {
    for (const entry of ['darx', 'testing', 'blocks'] as const) {
      expect(Object.keys(today[entry])).to.include.members(Object.keys(release1[entry]));
    }
  });

  // The run on release 1 keeps the program honest.
  for (const build of [release1, today]) {
    it(`compiles and runs with the package of ${build.name}`, async () => {
      const folder = project(build);
      await node(folder, tool('typescript/bin/tsc'));
      expect(await node(folder, 'out/program.js')).to.equal('done\n');
    });
  }

  it("passes the tests of its agents on today's build", async () => {
    const args = [tool('mocha/bin/mocha.js'), '--no-parallel', '--fail-zero', 'test/agents'];
    await node(project(today), ...args);
  });
});
