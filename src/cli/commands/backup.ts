/** The commands for the day that data is lost: `backup`, `restore` and `rebuild-names`. */
import type { Command } from 'commander';
import { DarxError } from '../../base/errors.js';
import type { BackupOptions } from '../../index.js';
import { clientCommand } from '../client-command.js';
import { addSettings, readSettings } from '../config/resolve.js';
import { keysOf, SERVER_SECURITY, type Key, type Values } from '../config/settings.js';
import { usageError } from '../failure.js';
import { count, examples, print, printJson, progress } from '../output.js';
import { interruption } from '../process.js';

type Args = [file: string, names: string[]];

const SHOW_EVERY_MS = 500;

export const backup = clientCommand<Args>({
  usage: 'backup <file> [names...]',
  summary: 'write all agents, or those named, to a file while they serve',
  examples: ['darx backup nightly.darx', 'darx backup shop.darx orders stock'],
  async run({ darx, values, report }, [file, names]) {
    const result = await metered('Backing up', names, values, (how) => darx.backup(file, how));
    const what = count(result.agents.length, 'agent');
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
      print(`Restored ${count(result.restored.length, 'agent')} from ${file}.`);
    });
  },
});

async function metered<T>(
  verb: string,
  names: string[],
  { timeout }: Values,
  work: (options: BackupOptions) => Promise<T>,
): Promise<T> {
  const stop = new AbortController();
  interruption().addEventListener('abort', () => stop.abort());
  if (timeout) setTimeout(() => stop.abort(), timeout).unref();
  const meter = progress();
  let shownAt = -Infinity;
  const onProgress: BackupOptions['onProgress'] = ({ agents, total, bytes }) => {
    if (agents < total && performance.now() - shownAt < SHOW_EVERY_MS) return;
    shownAt = performance.now();
    meter.show(`${verb}: ${agents} of ${count(total, 'agent')}, ${sizeOf(bytes)}`);
  };
  const agents = names.length > 0 ? names : undefined;
  return work({ agents, onProgress, signal: stop.signal }).finally(() => meter.done());
}

function sizeOf(bytes: number): string {
  const kib = bytes / 1024;
  return kib < 1024 ? `${kib.toFixed(1)} KiB` : `${(kib / 1024).toFixed(1)} MiB`;
}

interface RebuildFlags {
  namesData?: string;
  survey?: string;
  acceptLoss?: true;
  json?: true;
}

export function rebuildNames(program: Command): void {
  const keys: Key[] = ['names', ...SERVER_SECURITY, ...keysOf('etcd')];
  const command = program
    .command('rebuild-names')
    .description("fill an empty name service from the stopped servers' data")
    .argument('<folders...>', "every server's data folder, or its survey")
    .option('--names-data <DIR>', 'write a new folder for the built-in name service')
    .option('--survey <FILE>', 'only write what the folders hold, to be taken to another host')
    .option('--accept-loss', 'go on although a folder or a copy is missing')
    .option('--json', 'print JSON, for scripts')
    .addHelpText(
      'after',
      examples(
        'darx rebuild-names .darx/s1 .darx/s2 .darx/s3 --names-data .darx/names',
        'darx rebuild-names /var/lib/darx --survey a.survey',
        'darx rebuild-names a.survey b.survey c.survey --names etcd://a:2379,b:2379,c:2379',
      ),
    );
  addSettings(command, keys).action(async (paths: string[], flags: RebuildFlags) => {
    const { values } = await readSettings(command, keys);
    const targets = [flags.survey, flags.namesData, command.getOptionValue('names') as unknown];
    // A name service from the environment or darx.yaml gives way to either flag.
    if ((targets.filter(Boolean).length || Number(Boolean(values.names))) !== 1) {
      throw usageError('Give one of --names URL, --names-data DIR and --survey FILE.');
    }
    const tool = await import('../rebuild-names.js');
    const surveys = await tool.readSurveys(paths);
    const servers = surveys.map(({ id }) => id);
    if (flags.survey) {
      tool.saveSurveys(flags.survey, surveys);
      if (flags.json) return printJson({ survey: flags.survey, servers });
      return print(`Wrote the survey of ${servers.join(', ')} to ${flags.survey}.`);
    }

    const rebuilt = tool.plan(surveys);
    const { agents, doubts } = rebuilt;
    if (!flags.json) for (const { agent, why } of doubts) print(`In doubt: ${agent}: ${why}.`);
    if (doubts.length > 0 && !flags.acceptLoss) {
      const { agent, why } = doubts[0]!;
      const text = `${count(doubts.length, 'agent')} may lose acknowledged messages, such as "${agent}": ${why}. Nothing is written. Give every server's folder, or agree with --accept-loss.`;
      throw new DarxError('CONFLICT', text);
    }
    if (flags.namesData) await tool.writeToFolder(flags.namesData, rebuilt);
    else await tool.writeToService(values.names!, values, rebuilt);
    if (flags.json) return printJson({ servers, agents, doubts });
    print(`Rebuilt the names of ${count(agents.length, 'agent')}. Start ${servers.join(', ')}.`);
  });
}
