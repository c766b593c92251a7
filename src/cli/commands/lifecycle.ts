import { splitName } from '../../agent/api/keys.js';
import { hasCode } from '../../base/assert.js';
import { clientCommand } from '../client-command.js';
import { replicaCount, type TaskEntry } from '../config/settings.js';
import * as read from '../config/values.js';
import { startTask } from '../start-task.js';
import { describeGroup } from './inspect.js';
import { updateEveryOption } from './policy.js';

type StartOptions = Partial<TaskEntry> & { updateEvery?: number };

/** In an array, because commander turns a null into an empty string. */
const readInput = (text: string) => [read.argument('--input', read.json)(text)];

export const start = clientCommand<[type: string, name: string], StartOptions>({
  usage: 'start <Type> <name>',
  summary: 'start an agent, unless it runs already',
  examples: [
    'darx start Counter hits',
    `darx start Account alice --input '{"balance": 100}' --replicas 2 --strategy active`,
  ],
  define: (command) =>
    command
      .option('--input <JSON>', 'the argument of onStart', readInput)
      .option(
        '--replicas <N>',
        'replicants, the leader included (default: 3)',
        read.argument('--replicas', replicaCount),
      )
      .option(
        '--min-in-sync <N>',
        'commit only while this many are in sync (default: 1)',
        read.argument('--min-in-sync', replicaCount),
      )
      .option(
        '--strategy <NAME>',
        'passive (default), active, quorum or adaptive',
        read.argument('--strategy', read.strategy),
      )
      .addOption(updateEveryOption())
      .option(
        '--criticality <0..1>',
        'how much the agent matters',
        read.argument('--criticality', read.fraction),
      ),
  async run({ darx, options, report }, [type, name]) {
    const [input] = (options.input ?? []) as unknown[];
    const entry = { ...options, type, name, input, updateEveryMs: options.updateEvery };
    const status = await (await startTask(darx, entry)).status();
    report(status, describeGroup(status));
  },
});

function transition(verb: 'suspend' | 'resume', past: string, summary: string) {
  return clientCommand<[name: string]>({
    usage: `${verb} <name>`,
    summary,
    examples: [`darx ${verb} hits`],
    async run({ task, report }, [name]) {
      await task(name)[verb]();
      report({ name, [past]: true }, `${name} is ${past}.`);
    },
  });
}

export const suspend = transition('suspend', 'suspended', "hold an agent's messages, in order");
export const resume = transition('resume', 'resumed', 'let a suspended agent go on');

export const terminate = clientCommand<[name: string], { force?: true }>({
  usage: 'terminate <name>',
  summary: 'end an agent, and delete its state',
  examples: ['darx terminate hits', 'darx terminate Order/17 --force'],
  define: (command) =>
    command.option('--force', 'do not wait for the running turn or the messages before it'),
  async run({ task, options, report }, [name]) {
    // `terminate` succeeds for a key that has no agent, which would hide a mistyped name. It runs
    // whatever the status says, since it is also the way out for an agent that gives none.
    const before =
      splitName(name) &&
      (await task(name)
        .status()
        .catch((error: unknown) => error));
    await task(name).terminate({ force: options.force ?? false });
    if (hasCode(before, 'UNKNOWN_AGENT')) throw before;
    report({ name, terminated: true }, `${name} is terminated.`);
  },
});

export const recover = clientCommand<[name: string]>({
  usage: 'recover <name>',
  summary: 'let an agent go on from an older copy, when no in-sync one will come back',
  examples: ['darx recover hits --accept-loss'],
  define: (command) =>
    command.requiredOption('--accept-loss', 'agree that acknowledged messages may be lost'),
  async run({ task, report }, [name]) {
    await task(name).acceptLoss();
    const status = await task(name).status();
    report(status, describeGroup(status));
  },
});
