import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { openDiskStore } from '../../src/storage/disk-store.js';
import type { Store } from '../../src/storage/store.js';

export const synced = (store: Store) => new Promise<void>((resolve) => store.afterSync(resolve));

/** Gives each test a folder, and closes the stores and ends the processes that it starts. */
export function useFolder() {
  let cleanUps: (() => unknown)[] = [];
  const scratch = {
    path: '',
    async open(path?: string): Promise<Store> {
      const store = await openDiskStore(path ?? scratch.path);
      cleanUps.push(() => store.close());
      return store;
    },
    /** Runs writer.ts on the folder. `wrapper` is a command that ends by running its arguments. */
    startWriter(rowBytes: number, wrapper: string[] = [], into: 'spaces' | 'tables' = 'spaces') {
      const script = fileURLToPath(new URL('writer.ts', import.meta.url));
      const [command, ...args] = [...wrapper, process.execPath, '--import=tsx', script];
      const child = spawn(command!, [...args, scratch.path, String(rowBytes), into], {
        stdio: ['pipe', 'pipe', 'ignore'],
      });
      let output = '';
      child.stdout.on('data', (text) => (output += text));
      const closed = once(child, 'close');
      const kill = () => (child.kill('SIGKILL'), closed);
      cleanUps.push(kill);
      return { child, closed, kill, lines: () => output.split('\n').slice(0, -1) };
    },
  };
  beforeEach(() => (scratch.path = mkdtempSync(join(tmpdir(), 'darx-store-'))));
  afterEach(async () => {
    for (const cleanUp of cleanUps) await cleanUp();
    cleanUps = [];
    rmSync(scratch.path, { recursive: true });
  });
  return scratch;
}

/** As text, by space and key. A damaged space has an exclamation mark after its name. */
export function contentsOf(store: Store): Record<string, Record<string, string>> {
  return Object.fromEntries(
    Array.from(store.load(), ({ space, rows, damaged }) => [
      damaged ? `${space}!` : space,
      Object.fromEntries(Array.from(rows, ([key, value]) => [key, Buffer.from(value).toString()])),
    ]),
  );
}
