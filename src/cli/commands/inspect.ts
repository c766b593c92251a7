import type { TypeTotals } from '../../client/status.js';
import { totalsByType } from '../../client/type-totals.js';
import { toTaggedJson } from '../../mapping/tagged-json.js';
import type {
  Labels,
  RemoteTask,
  ReplicantStatus,
  ServerStatus,
  TaskDetails,
  TaskStatus,
  TaskSummary,
} from '../../index.js';
import { clientCommand } from '../client-command.js';
import { count, print, printJson, printTable, type Cell } from '../output.js';

type Turn = TaskDetails['turn'];

export const status = clientCommand<[name?: string]>({
  usage: 'status [name]',
  summary: 'show one agent or shard, or the whole cluster',
  examples: ['darx status', 'darx status hits --json'],
  async run({ darx, task, report }, [name]) {
    if (name !== undefined) {
      const one = await task(name).status();
      const turn = await turnOf(task(name), one);
      return report({ ...one, turn }, () => printStatus(one, turn));
    }
    const [servers, tasks, shards] = await Promise.all([
      darx.servers(),
      darx.listTasks(),
      darx.listShards(),
    ]);
    const types = totalsByType(shards, shards.length > 0 ? await darx.stats() : []);
    report({ servers, tasks, shards, types }, () => {
      printServers(servers);
      if (shards.length > 0) printKeyed(types, shards);
      if (tasks.length === 0 && shards.length > 0) return;
      print('');
      printTasks(tasks);
    });
  },
});

export const servers = clientCommand({
  usage: 'servers',
  summary: 'list the servers',
  examples: ['darx servers --connect 127.0.0.1:7000'],
  async run({ darx, report }) {
    const all = await darx.servers();
    report(all, () => printServers(all));
  },
});

export const state = clientCommand<[name: string]>({
  usage: 'state <name>',
  summary: "print an agent's committed state",
  examples: ['darx state hits'],
  async run({ task, report }, [name]) {
    const value = toTaggedJson(await task(name).readState());
    report(value, () => printJson(value, 2));
  },
});

/** A group in one line. */
export function describeGroup({ name, type, strategy, leader, replicants }: TaskSummary): string {
  const backups = replicants.filter(({ server }) => server !== leader).map(({ server }) => server);
  const rest = backups.length > 0 ? `backups on ${backups.join(', ')}` : 'no backup';
  return `${name} (${type}, ${strategy}): leader on ${leader}, ${rest}.`;
}

function printServers(all: ServerStatus[]): void {
  printTable(
    all.map((one) => [
      one.id,
      one.address,
      one.zone,
      (one.up ? 'up' : 'down') +
        (one.draining ? ', draining' : '') +
        (one.nearlyFull ? ', nearly full' : ''),
      one.durable ? 'disk' : 'memory',
      one.leaders,
      one.replicants,
    ]),
    ['SERVER', 'ADDRESS', 'ZONE', 'STATE', 'DATA', 'LEADERS', 'REPLICANTS'],
  );
}

function printKeyed(types: TypeTotals[], shards: TaskSummary[]): void {
  print('');
  printTable(
    types.map(({ type, agents, awake, shards }) => [type, agents, awake, shards]),
    ['TYPE', 'KEYED AGENTS', 'AWAKE', 'SHARDS'],
  );
  for (const { type, uncounted } of types) {
    if (uncounted > 0)
      print(`The counts of ${type} lack ${uncounted} of its shards: no leader answers.`);
  }
  print('');
  printTasks(shards, 'SHARD');
}

export function describeLabels(labels: Labels = {}): string | undefined {
  const pairs = Object.entries(labels).map(([name, value]) => `${name}=${value}`);
  return pairs.join(' ') || undefined;
}

export function printTasks(tasks: TaskSummary[], kind = 'AGENT'): void {
  if (tasks.length === 0) return print('No agent runs yet. Start one: darx start <Type> <name>');
  printTable(
    tasks.map((task) => [
      task.name,
      task.type,
      task.strategy,
      task.leader,
      task.replicants.map(({ server }) => server).join(','),
      `${task.replicants.filter(({ inSync }) => inSync).length}/${task.replicas}`,
      task.epoch,
    ]),
    [kind, 'TYPE', 'STRATEGY', 'LEADER', 'SERVERS', 'IN SYNC', 'EPOCH'],
  );
}

/** A group that cannot commit gives no details, and then its status matters most. */
async function turnOf(task: RemoteTask, { agents, blocked, mailbox }: TaskStatus): Promise<Turn> {
  if (agents || blocked || mailbox === 0) return undefined;
  const details = await task.inspect().catch(() => undefined);
  return details?.turn;
}

export function timeOf(ms: number | undefined): string | undefined {
  return ms === undefined ? ms : new Date(ms).toISOString();
}

function printStatus(task: TaskStatus, turn: Turn): void {
  const { rollback, criticality, agents } = task;
  const condition = task.suspended ? 'suspended' : task.waiting ? 'in a wait' : 'running';
  const facts: Cell[][] = [
    [agents ? 'shard' : 'agent', task.name],
    ['in shard', task.shard],
    ['labels', describeLabels(task.labels)],
    ['type', `${task.type}, version ${task.version}`],
    ['state', task.blocked ? `blocked: ${task.blocked}` : condition],
    ['handler', turn?.handler],
    ['job', turn?.job],
    ['waits for', turn?.waitsFor?.signals.join(', ') || undefined],
    ['until', timeOf(turn?.waitsFor?.until)],
    ['leader', `${task.leader}, epoch ${task.epoch}, entry ${task.index}`],
    [
      'policy',
      `${task.strategy}, ${count(task.replicas, 'replicant')}, minInSync ${task.minInSync}`,
    ],
    ['why', task.reason],
    ['criticality', criticality === undefined ? undefined : Number(criticality.toFixed(3))],
    ['waiting', `${task.mailbox} in the mailbox, ${task.outbox} in the outbox`],
    [
      'holds',
      agents
        ? `${count(agents.total, 'agent')}, ${agents.awake} awake`
        : `${count(task.timers, 'timer')}, ${count(task.deadLetters, 'dead letter')}`,
    ],
    [
      'rolled back',
      rollback && `to entry ${rollback.index} at ${timeOf(rollback.time)} (${rollback.cause})`,
    ],
  ];
  printTable(facts.filter(([, value]) => value !== undefined));
  print('');
  printTable(task.replicants.map(replicantRow), ['SERVER', 'ROLE', 'STRATEGY', 'IN SYNC']);
}

function replicantRow({ server, role, strategy, updateEveryMs, inSync }: ReplicantStatus): Cell[] {
  const period = updateEveryMs === undefined ? '' : `, every ${updateEveryMs} ms`;
  return [server, role, strategy + period, inSync ? 'yes' : 'no'];
}
