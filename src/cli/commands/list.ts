import type { KeyedTask } from '../../index.js';
import { labelsFromText } from '../../mapping/labels.js';
import { clientCommand } from '../client-command.js';
import * as read from '../config/values.js';
import { print, printJsonArray, printTable } from '../output.js';
import { describeLabels, printTasks } from './inspect.js';

interface Filter {
  type?: string;
  prefix?: string;
  label?: string[];
  after?: string;
  max?: number;
}

/** A table is aligned as a whole, so a long listing comes as several. */
const ROWS_PER_TABLE = 1000;

export const list = clientCommand<[], Filter>({
  usage: 'list',
  summary: 'list the agents with groups of their own, or search the keyed ones',
  examples: [
    'darx list --json',
    'darx list --type Cart --prefix al --max 20',
    'darx list --type Order --label status=paid --label region=eu',
  ],
  define: (command) =>
    command
      .option('--type <Type>', 'the keyed agents of this type')
      .option('--prefix <TEXT>', 'those whose keys begin so')
      .option(
        '--label <NAME=VALUE>',
        'those with this label; repeat it for more',
        (text, earlier: string[] = []) => [...earlier, text],
      )
      .option('--after <KEY>', 'those whose keys follow this one')
      .option('--max <N>', 'at most so many', read.argument('--max', read.integer(1))),
  async run({ darx, options, values, report }) {
    const { type, prefix, label, after, max } = options;
    if ([type, prefix, label, after, max].every((flag) => flag === undefined)) {
      const [tasks, shards] = await Promise.all([darx.listTasks(), darx.listShards()]);
      return report(tasks, () => {
        if (tasks.length > 0 || shards.length === 0) printTasks(tasks);
        for (const keyed of new Set(shards.map((shard) => shard.type)))
          print(`For the keyed agents of ${keyed}: darx list --type ${keyed}`);
      });
    }
    const labels = labelsFromText(label ?? []);
    const query = { type, prefix, labels, after, timeoutMs: values.timeout };
    const found = first(max ?? Infinity, darx.tasks(query));
    await (options.json ? printJsonArray(found) : printKeyed(found));
  },
});

async function* first<T>(limit: number, items: AsyncIterable<T>): AsyncGenerator<T> {
  let count = 0;
  for await (const item of items) {
    yield item;
    if (++count === limit || process.stdout.errored) return;
  }
}

async function printKeyed(found: AsyncIterable<KeyedTask>): Promise<void> {
  let heading: string[] | undefined = ['AGENT', 'LABELS'];
  const rows: (string | undefined)[][] = [];
  for await (const { name, labels } of found) {
    if (rows.push([name, describeLabels(labels)]) < ROWS_PER_TABLE) continue;
    printTable(rows.splice(0), heading);
    heading = undefined;
  }
  if (rows.length > 0) printTable(rows, heading);
  else if (heading) print('No keyed agent matches.');
}
