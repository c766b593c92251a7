/**
 * Compiles and runs the code of the README and the tutorial, as a reader would.
 *
 * A block whose first line is a comment with a path is that file. A `console` block is a session in
 * which each `$` line is run and must print the lines below it, where … stands for anything.
 * Blocks of `sh` are not run. Every other block of TypeScript is compiled.
 */
import { expect } from 'chai';
import { readFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { COMMANDS } from '../../src/cli/commands/index.js';
import { flagOf, SETTINGS, type Key } from '../../src/cli/config/settings.js';
import { Command } from 'commander';
import { ROOT, workbench, writeFiles } from '../cli/support.js';

const read = (path: string) => readFileSync(join(ROOT, path), 'utf8');

function blocksOf(page: string) {
  return [...read(page).matchAll(/^```(\w+)\n([^]*?)^```$/gm)].map(([, language, text], index) => {
    const named = /^(?:\/\/|#) ([\w./-]+\.(?:ts|yaml))\n/.exec(text!)?.[1];
    return { language, text: text!, path: named ?? (language === 'ts' && `block-${index}.ts`) };
  });
}

function filesOf(page: string, folder = ''): Record<string, string> {
  return Object.fromEntries(
    blocksOf(page).flatMap(({ path, text }) => (path ? [[join(folder, path), text]] : [])),
  );
}

function sessionOf(page: string): { command: string; output: RegExp }[] {
  return blocksOf(page)
    .filter(({ language }) => language === 'console')
    .flatMap(({ text }) => text.split(/^\$ /m).slice(1))
    .map((step) => {
      const [command, ...lines] = step.split('\n');
      const literal = lines
        .join('\n')
        .trim()
        .replace(/[\\^$.*+?()[\]{}|]/g, '\\$&');
      const pattern = literal.replace(/\n?…\n?/g, '[^]*').replace(/\bs[123]\b/g, 's\\d');
      return { command: command!, output: new RegExp(`^${pattern}$`) };
    });
}

describe('the manual', function () {
  // Each of these runs a cluster and many programs.
  this.timeout(180_000);
  const bench = workbench();
  const MODULE = { 'package.json': '{ "type": "module" }' };

  /** Launches the page's agents, and points its clients at them. */
  async function follow(page: string) {
    const cwd = bench.project({ ...MODULE, ...filesOf(page) });
    const source = 'darx.yaml' in filesOf(page) ? 'darx.yaml' : 'agents';
    const { addresses } = await bench.launch([source, '--dashboard', 'off'], { cwd });
    for (const [path, text] of Object.entries(filesOf(page))) {
      writeFiles(cwd, { [path]: text.replace(/127\.0\.0\.1:67(89|9\d)/g, addresses[0]!) });
    }
    const PATH = join(cwd, 'node_modules/.bin') + delimiter + process.env.PATH;
    const options = { cwd, env: { PATH, DARX_CONNECT: addresses.join() } };
    const shell = (command: string) =>
      bench.run('sh', ['-c', `${command.replace(/^npx /, '')} 2>&1`], options);
    for (const { command, output } of sessionOf(page)) {
      expect((await shell(command)).stdout.trim(), command).to.match(output);
    }
    return shell;
  }

  it('holds only code that compiles, as does darx init, while a wrong call does not', async () => {
    const cwd = bench.project({
      ...filesOf('README.md', 'readme'),
      ...filesOf('docs/tutorial.md', 'tutorial'),
      'typed-calls.ts': read('test/package/typed-calls.ts'),
    });
    await bench.darx(['init'], { cwd });
    await bench.succeed(join(cwd, 'node_modules/.bin/tsc'), [], { cwd });
  });

  it("runs the README's agent, client and test", async () => {
    const shell = await follow('README.md');
    const programs = Object.keys(filesOf('README.md')).filter((path) =>
      /^(?!agents).*\.ts$/.test(path),
    );
    expect(programs).to.have.length.above(1);
    for (const { code, stdout } of await Promise.all(
      programs.map((path) => shell(`jiti ${path}`)),
    )) {
      expect(code, stdout).to.equal(0);
    }
  });

  it('prints what the tutorial says', async () => {
    expect(sessionOf('docs/tutorial.md')).to.have.length.above(3);
    await follow('docs/tutorial.md');
  });

  it('describes every command, flag and setting', () => {
    const program = new Command();
    for (const add of Object.values(COMMANDS).flat()) add(program);
    const settings = (Object.keys(SETTINGS) as Key[]).filter((key) => !key.startsWith('limits.'));
    for (const key of settings) expect(read('docs/config.md'), key).to.include(`\`${key}\``);
    for (const command of program.commands) {
      expect(read('docs/cli.md')).to.include(`darx ${command.name()}`);
      const own = command.options.filter(
        ({ long }) => !settings.some((key) => flagOf(key) === long),
      );
      for (const { long } of own)
        expect(read('docs/cli.md') + read('docs/config.md'), command.name()).to.include(long);
    }
  });

  it('lists every message of the wire protocols', () => {
    const [, tables] = /## Wire messages\n([^]*?)\n## /.exec(read('docs/architecture.md'))!;
    const source = [
      'client/protocol',
      'replication/peer-protocol',
      'server/adaptation/protocol',
      'naming/name-protocol',
    ]
      .map((file) => read(`src/${file}.ts`))
      .join('\n');
    const requests = source.match(/^export interface \w+Requests \{$[^]*?^\}/gm)!.join('\n');
    const ops = [...requests.matchAll(/^ {2}(\w+): \[/gm), ...source.matchAll(/op: '([\w-]+)'/g)];
    expect(ops).to.have.length.above(70);
    for (const [, op] of ops) expect(tables, op).to.include(`\`${op}\``);
  });
});
