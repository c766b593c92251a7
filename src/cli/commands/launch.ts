import type { Command } from 'commander';
import { addSettings, readSettings } from '../config/resolve.js';
import { SERVER_KEYS, type Key } from '../config/settings.js';
import { examples } from '../output.js';

const KEYS: Key[] = [
  'servers',
  'port',
  'watch',
  'inspect',
  'inspectPort',
  'dashboard',
  ...SERVER_KEYS,
];

export function launch(program: Command): void {
  const command = program
    .command('launch')
    .description('run a whole cluster on this machine, with its dashboard')
    .argument('[agents]', 'a .ts or .js file of agents, a folder of them, or a darx.yaml')
    .option('--json', 'print one JSON object a line, for scripts')
    .addHelpText(
      'after',
      examples(
        'darx launch agents/counter.ts',
        'darx launch darx.yaml --watch',
        'darx launch agents --inspect',
        'darx launch agents --servers 5 --port 7000 --ephemeral',
      ),
    );
  addSettings(command, KEYS).action(async (source: string | undefined, { json = false }) => {
    const config = await readSettings(command, KEYS, source);
    const { launchCluster } = await import('../launcher/launch.js');
    await launchCluster(config, json as boolean);
  });
}
