import type { BackupOptions } from '../../index.js';
import { clientCommand } from '../client-command.js';
import type { Values } from '../config/settings.js';
import { count, print, progress } from '../output.js';
import { interruption } from '../process.js';

type Args = [file: string, names: string[]];

const SHOW_EVERY_MS = 500;

export const backup = clientCommand<Args>({
  usage: 'backup <file> [names...]',
  summary: 'write all agents, or those named, to a file while they serve',
  examples: ['darx backup nightly.darx', 'darx backup shop.darx orders stock'],
  async run({ darx, values, report }, [file, names]) {
    const result = await metered('Backing up', names, values, (how) => darx.backup(file, how));
    const what = count(result.agents.length + (result.keyed ?? 0), 'agent');
    report({ file, ...result }, `Wrote ${what} to ${file} (${sizeOf(result.bytes)}).`);
  },
});

export const restore = clientCommand<Args>({
  usage: 'restore <file> [names...]',
  summary: "start a backup's agents, or those named, unless they exist",
  examples: ['darx restore nightly.darx', 'darx restore nightly.darx orders'],
  async run({ darx, values, report }, [file, names]) {
    const result = await metered('Restoring', names, values, (how) => darx.restore(file, how));
    report(result, () => {
      for (const name of result.skipped) {
        print(`Skipped ${name}, which exists. To replace it, terminate it first.`);
      }
      const { restored = 0, skipped = 0 } = result.keyed ?? {};
      if (skipped > 0) print(`Skipped ${count(skipped, 'keyed agent')} whose keys are taken.`);
      print(`Restored ${count(result.restored.length + restored, 'agent')} from ${file}.`);
    });
  },
});

async function metered<T>(
  verb: string,
  names: string[],
  { timeout }: Values,
  work: (options: BackupOptions) => Promise<T>,
): Promise<T> {
  const signal = interruption(timeout);
  const meter = progress();
  let shownAt = -Infinity;
  const onProgress: BackupOptions['onProgress'] = ({ agents, total, bytes }) => {
    if (agents < total && performance.now() - shownAt < SHOW_EVERY_MS) return;
    shownAt = performance.now();
    meter.show(`${verb}: ${agents} of ${count(total, 'agent')}, ${sizeOf(bytes)}`);
  };
  const agents = names.length > 0 ? names : undefined;
  return work({ agents, onProgress, signal }).finally(() => meter.done());
}

function sizeOf(bytes: number): string {
  const kib = bytes / 1024;
  return kib < 1024 ? `${kib.toFixed(1)} KiB` : `${(kib / 1024).toFixed(1)} MiB`;
}
