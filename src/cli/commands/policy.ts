import { Option, type Command } from 'commander';
import type { RemoteTask, StrategyName } from '../../index.js';
import { clientCommand } from '../client-command.js';
import { replicaCount } from '../config/settings.js';
import * as read from '../config/values.js';
import { strategyOf } from '../start-task.js';
import { describeGroup } from './inspect.js';

type Periodic = { updateEvery?: number };

export function updateEveryOption(): Option {
  return new Option(
    '--update-every <TIME>',
    'update passive backups this often, and accept losing the last interval',
  ).argParser(read.argument('--update-every', read.duration));
}

/** A command that changes one agent's group, and then shows it. */
function change<Args extends unknown[]>(spec: {
  usage: string;
  summary: string;
  examples: string[];
  define?(command: Command): unknown;
  apply(task: RemoteTask, args: Args, options: Periodic): Promise<unknown>;
}) {
  return clientCommand<[name: string, ...Args], Periodic>({
    ...spec,
    async run({ task, options, report }, [name, ...args]) {
      await spec.apply(task(name), args, options);
      const status = await task(name).status();
      report(status, describeGroup(status));
    },
  });
}

export const replicateTo = change<[server: string, strategy?: StrategyName]>({
  usage: 'replicate-to <name> <server>',
  summary: 'add a replicant on a server',
  examples: ['darx replicate-to hits s4', 'darx replicate-to hits s4 passive --update-every 5s'],
  define: (command) =>
    command
      .argument(
        '[strategy]',
        "passive, active or quorum (default: the group's)",
        read.argument('The strategy', read.oneOf('passive', 'active', 'quorum')),
      )
      .addOption(updateEveryOption()),
  apply: async (task, [server, strategy], { updateEvery }) =>
    task.replicateTo(server, await strategyOf(strategy, updateEvery)),
});

export const killReplicant = change<[server: string]>({
  usage: 'kill-replicant <name> <server>',
  summary: 'remove the replicant on a server',
  examples: ['darx kill-replicant hits s2'],
  apply: (task, [server]) => task.killReplicantAt(server),
});

export const switchStrategy = change<[strategy: StrategyName | 'adaptive', server?: string]>({
  usage: 'switch-strategy <name>',
  summary: 'change the strategy of a group, or of one replicant',
  examples: ['darx switch-strategy hits quorum', 'darx switch-strategy hits active s2'],
  define: (command) =>
    command
      .argument(
        '<strategy>',
        'passive, active, quorum or adaptive',
        read.argument('The strategy', read.strategy),
      )
      .argument('[server]', 'change only the replicant on this server')
      .addOption(updateEveryOption()),
  apply: async (task, [strategy, server], { updateEvery }) =>
    task.switchReplicationStrategy(await strategyOf(strategy, updateEvery), server),
});

export const setLeader = change<[server: string]>({
  usage: 'set-leader <name> <server>',
  summary: 'hand leadership over to the replicant on a server',
  examples: ['darx set-leader hits s2'],
  apply: (task, [server]) => task.setLeaderAt(server),
});

export const setReplicas = change<[count: number]>({
  usage: 'set-replicas <name>',
  summary: 'change how many replicants a group heals to',
  examples: ['darx set-replicas hits 2'],
  define: (command) =>
    command.argument('<count>', 'the leader included', read.argument('The count', replicaCount)),
  apply: (task, [count]) => task.setReplicas(count),
});

export const setCriticality = change<[criticality: number]>({
  usage: 'set-criticality <name>',
  summary: 'say how much an agent matters now',
  examples: ['darx set-criticality hits 0.9'],
  define: (command) =>
    command.argument('<criticality>', '0 to 1', read.argument('The criticality', read.fraction)),
  apply: (task, [criticality]) => task.setCriticality(criticality),
});
