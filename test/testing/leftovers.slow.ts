import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtemp, readdir, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect } from 'chai';

const script = fileURLToPath(new URL('abandon.ts', import.meta.url));

describe('a test cluster', () => {
  let folder: string;
  beforeEach(async () => (folder = await mkdtemp(join(tmpdir(), 'darx-leftovers-'))));
  afterEach(() => rm(folder, { recursive: true }));

  // The children inherit the script's output, so it closes only once every one of them has gone.
  const run = (...args: string[]) =>
    spawn(process.execPath, ['--import', 'tsx', script, ...args], {
      env: { ...process.env, TMPDIR: folder },
      stdio: ['ignore', 'pipe', 'inherit'],
    });

  it('leaves no timer, port or folder once it is stopped', async () => {
    const child = run('grpc', 'stop');
    child.stdout.resume();
    expect(await once(child, 'close')).to.eql([0, null]);
    expect((await readdir(folder)).filter((name) => name.startsWith('darx-test'))).to.eql([]);
  });

  it('leaves no process, not even a paused one, when the test itself is killed', async () => {
    const child = run('process', 'wait');
    const [pids] = await once(child.stdout, 'data');
    expect(JSON.parse(String(pids))).to.have.length(2);
    child.kill('SIGKILL');
    expect(await once(child, 'close')).to.eql([null, 'SIGKILL']);
  });
});
