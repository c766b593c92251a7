import type { Command } from 'commander';
import { isShardName } from '../../agent/shard/shard-name.js';
import { DarxError } from '../../base/errors.js';
import { addSettings, readSettings } from '../config/resolve.js';
import { keysOf, SERVER_SECURITY, type Key } from '../config/settings.js';
import { usageError } from '../failure.js';
import { count, examples, print, printJson } from '../output.js';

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
    const shards = agents.filter(isShardName).length;
    const also = shards > 0 ? ` and ${count(shards, 'shard')}` : '';
    const what = count(agents.length - shards, 'agent') + also;
    print(`Rebuilt the names of ${what}. Start ${servers.join(', ')}.`);
  });
}
