/** Uses the installed package from Jest and Next.js. They come from the registry, so only `npm run test:package` runs it. */
import { expect } from 'chai';
import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT, workbench, type Running } from '../cli/support.js';
import { browserPages } from '../dashboard/support.js';

const TOOLS = ['ai@6', 'jest@30', 'next@16', 'react@19', 'react-dom@19'];

describe('the installed package, in other tools', function () {
  this.timeout(600_000);
  const bench = workbench();
  const env = { NEXT_TELEMETRY_DISABLED: '1' };
  let root: string;

  before(async () => {
    root = bench.folder({ 'package.json': '{}' });
    const packed = await bench.succeed('npm', ['pack', '--pack-destination', root], { cwd: ROOT });
    const archive = `./${packed.trim().split('\n').at(-1)}`;
    const flags = ['--prefer-offline', '--no-audit', '--no-fund'];
    await bench.succeed('npm', ['install', ...flags, archive, ...TOOLS], { cwd: root });
    cpSync(join(ROOT, 'test/package/projects'), root, { recursive: true });
  });

  const tool = (name: string) => join(root, 'node_modules/.bin', name);

  it('runs simulated and real clusters under Jest, with no setting', async () => {
    const { code, stderr } = await bench.run(tool('jest'), [], { cwd: join(root, 'jest') });
    expect(code, stderr).to.equal(0);
    expect(stderr).to.match(/^Tests: +(\d+) passed, \1 total$/m);
    expect(stderr).not.to.include('did not exit');
  });

  describe('in a production build of Next.js, with no setting', () => {
    let url: string;
    let next: Running;

    before(async () => {
      const cwd = join(root, 'next');
      const built = await bench.run(tool('next'), ['build'], { cwd, env });
      expect(built.code, built.stdout + built.stderr).to.equal(0);
      expect(built.stdout + built.stderr).not.to.match(/warning/i);

      const flags = ['agents', '--servers', '1', '--dashboard', 'off'];
      const { addresses } = await bench.launch(flags, { cwd }, tool('darx'));
      next = bench.start(tool('next'), ['start', '-H', '127.0.0.1', '-p', '0'], {
        cwd,
        env: { ...env, DARX_CONNECT: addresses.join() },
      });
      [url] = await next.printed(/http:\/\/127\.0\.0\.1:\d+/);
      await next.printed(/Ready/);
    });

    it('calls an agent from a route, and points a renamed class to static type', async () => {
      const reply = await fetch(`${url}/count`, { method: 'POST' });
      expect(reply.status, next.stderr).to.equal(200);
      const { count, untyped } = await reply.json();
      expect(count).to.equal(1);
      expect(untyped).to.match(/give it a `static type`/i);
    });

    describe('a page', () => {
      const open = browserPages();

      it('calls and mirrors an agent through the gateway', async () => {
        const page = await open(url);
        await page.getByText('Count 0').click();
        await page.getByText('Count 1').waitFor();
        expect(next.stderr).to.equal('');
      });
    });
  });
});
