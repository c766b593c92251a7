import { expect } from 'chai';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT, workbench } from './support.js';

describe('darx init', () => {
  const bench = workbench();
  const manifestIn = (folder: string) =>
    JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8'));

  it('writes a project that passes its own test, and whose client reaches its cluster', async () => {
    const cwd = bench.project();
    expect((await bench.darx(['init'], { cwd })).code).to.equal(0);
    expect(manifestIn(cwd).dependencies).to.deep.equal({ darx: `file:${ROOT}` });
    const [tested, { addresses }] = await Promise.all([
      bench.succeed('npm', ['test'], { cwd }),
      bench.launch(['--servers', '1', '--dashboard', 'off'], { cwd }),
    ]);
    expect(tested).to.match(/pass 1$/m);
    const env = { DARX_CONNECT: addresses.join() };
    expect(await bench.succeed('npm', ['run', 'client'], { cwd, env })).to.include(
      'The count is 1',
    );
  });

  it('has git ignore the data folder, though another line holds its name', async () => {
    const mine = '/node_modules\r\nnightly.darx\r\n';
    const cwd = bench.folder({ '.gitignore': mine });
    await bench.darx(['init'], { cwd });
    expect(readFileSync(join(cwd, '.gitignore'), 'utf8')).to.equal(`${mine}.darx/\n`);
  });

  it('writes the chat beside a README and settings that are there, and keeps its key out of git', async () => {
    const cwd = bench.folder({ 'README.md': 'Mine', '.env': 'LLM_API_KEY=mine' });
    const wrong = await bench.darx(['init', '--template', 'chta'], { cwd });
    expect(wrong.stderr).to.include('counter, chat');
    expect((await bench.darx(['init', '--template', 'chat'], { cwd })).code).to.equal(0);
    const read = (name: string) => readFileSync(join(cwd, name), 'utf8');
    expect([read('README.md'), read('.env')]).to.deep.equal(['Mine', 'LLM_API_KEY=mine']);
    expect(read('.gitignore')).to.equal('node_modules/\n.darx/\n.env\n');
    expect(read('page/index.html')).to.include('<title>Chat');
    expect(manifestIn(cwd).dependencies).to.include.keys('darx', 'ai', 'zod');
  });

  it('adds to a package.json, and overwrites nothing', async () => {
    const mine = {
      name: 'mine',
      scripts: { start: 'node app.js' },
      dependencies: { darx: '1.2.3' },
    };
    const cwd = bench.folder({ 'package.json': JSON.stringify(mine), '.gitignore': 'logs' });
    await bench.darx(['init'], { cwd });
    expect(manifestIn(cwd)).to.deep.include({ name: 'mine', dependencies: mine.dependencies });
    expect(manifestIn(cwd).scripts).to.include(mine.scripts).and.have.property('test');
    expect(readFileSync(join(cwd, '.gitignore'), 'utf8')).to.equal('logs\nnode_modules/\n.darx/\n');

    const again = await bench.darx(['init'], { cwd });
    expect(again.code).to.equal(1);
    expect(again.stderr).to.include('already has agents/counter.ts');
  });
});
