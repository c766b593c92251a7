import { inspect, isDeepStrictEqual } from 'node:util';
import { splitName } from '../agent/api/keys.js';
import { hashOf, isShardName, shardName } from '../agent/shard/shard-name.js';
import { messageOf } from '../base/assert.js';
import { DarxError } from '../base/errors.js';
import { sleep, within } from '../base/scope.js';
import type { DarxClient } from '../client/client.js';
import type { ServerStatus, TaskSummary } from '../client/status.js';
import type { Inspection } from '../server/server.js';
import type { ReplicantState, WaitOptions } from './options.js';
import { ClientProcess } from './processes.js';
import type { ProcessTable } from './process-table.js';

const FIRST_POLL_MS = 5;
const LONGEST_POLL_MS = 250;

/** Either what was waited for, or what still stands in its way. */
type Finding<T> = { found: T } | { obstacle: string };

type Truthy<T> = Exclude<T, false | null | undefined>;

interface Rest extends WaitOptions {
  agents?: string[];
  /** Waits only until the groups are fully replicated, and lets messages keep coming. */
  busy?: boolean;
}

/** Looks at a cluster from outside, and waits for it to come to rest. */
export class Inspector {
  constructor(private readonly processes: ProcessTable) {}

  until<T>(condition: () => T | Promise<T>, options: WaitOptions): Promise<Truthy<T>> {
    const look = async (): Promise<Finding<Truthy<T>>> => {
      const found = (await condition()) as Truthy<T>;
      return found ? { found } : { obstacle: `it is still ${String(found)}` };
    };
    return this.poll(String(condition), look, options);
  }

  /** The agent's replicants on the servers that run, by the server's id. */
  async replicantsOf(agent: string, withState = false): Promise<Map<string, Inspection>> {
    const running = this.processes.hosts.filter(({ state }) => state === 'running');
    const all: (Inspection | undefined)[] = await Promise.all(
      running.map(({ life }) => life!.inspect(agent, withState)),
    );
    // A server that has missed the agent's promotion still speaks of its shard.
    const promoted = all.some((one) => one && !one.key);
    const held = all.map((one) => (promoted && one?.key ? undefined : one));
    return new Map(running.flatMap(({ id }, i) => (held[i] ? [[id, held[i]]] : [])));
  }

  leaderOf(agent: string, options: WaitOptions): Promise<string> {
    const look = async (): Promise<Finding<string>> => {
      const replicants = [...(await this.replicantsOf(agent))];
      const epoch = Math.max(...replicants.map(([, one]) => one.epoch));
      const leader = replicants.find(([, one]) => one.role === 'leader' && one.epoch === epoch);
      if (!leader) return { obstacle: 'no running server leads it' };
      const [server] = leader;
      return { found: server };
    };
    return this.poll(`a leader of "${agent}"`, look, options);
  }

  async assertAgree(agent: string, options: WaitOptions): Promise<void> {
    const look = async (): Promise<Finding<[string, ReplicantState][]>> => {
      const replicants = await this.replicantsOf(agent, true);
      const unborn =
        replicants.size > 0 && [...replicants.values()].every(({ key }) => key === 'absent');
      const obstacle = unborn ? 'there is no such agent' : disunity(replicants);
      return obstacle ? { obstacle } : { found: [...replicants].filter(([, one]) => one.member) };
    };
    const members = await this.poll(`the replicants of "${agent}" to catch up`, look, options);
    const [, first] = members[0]!;
    if (members.every(([, { state }]) => isDeepStrictEqual(state, first.state))) return;
    const lines = members.map(([id, { state }]) => `  ${id}: ${inspect(state, { depth: 6 })}`);
    const heading = `The replicants of "${agent}" differ at entry ${first.index}:`;
    throw new Error([heading, ...lines].join('\n'));
  }

  /** Resolves with the cluster's agents. It uses a client of its own, which no fault is aimed at. */
  async settled(rest: Rest): Promise<TaskSummary[]> {
    let observer: ClientProcess | undefined;
    const look = async (): Promise<Finding<TaskSummary[]>> => {
      const starting = this.processes.hosts.find(
        (host) => host.state === 'running' && !host.serving,
      );
      if (starting) return { obstacle: `${starting.id} is still starting` };
      try {
        if (!observer?.client) {
          observer = new ClientProcess(this.processes.backend, '(observer)');
          await this.processes.open(observer);
        }
        const tasks = [
          ...(await observer.client!.listTasks()),
          ...(await observer.client!.listShards()),
        ];
        const obstacle = await this.unrest(observer.client!, tasks, rest);
        return obstacle ? { obstacle } : { found: tasks };
      } catch (error) {
        if (!(error instanceof DarxError)) throw error;
        return { obstacle: messageOf(error).replace(/\.$/, '') };
      }
    };
    try {
      return await this.poll('the cluster to settle', look, rest);
    } finally {
      await observer?.crash(false);
    }
  }

  /** Looks again and again, less and less often. `goal` completes "waiting for". */
  private async poll<T>(
    goal: string,
    look: () => Promise<Finding<T>>,
    options: WaitOptions,
  ): Promise<T> {
    const { world, patienceMs } = this.processes.backend;
    const { timeoutMs = patienceMs } = options;
    const beganAt = world.clock.monotonic();
    let obstacle = 'there was no answer';
    for (let waitedMs = 0; waitedMs <= timeoutMs; waitedMs = world.clock.monotonic() - beganAt) {
      this.processes.assertOpen();
      const finding = await within(world.clock, timeoutMs - waitedMs, look());
      if (!finding) break;
      if ('found' in finding) return finding.found;
      obstacle = finding.obstacle;
      await sleep(world.clock, Math.min(LONGEST_POLL_MS, FIRST_POLL_MS + waitedMs / 4));
    }
    throw new DarxError('TIMEOUT', `Waited ${timeoutMs} ms for ${goal}, but ${obstacle}.`);
  }

  /** What keeps the cluster from rest, if anything. */
  private async unrest(
    client: DarxClient,
    all: TaskSummary[],
    { agents, busy }: Rest,
  ): Promise<string | undefined> {
    const servers = await client.servers();
    for (const { id, state } of this.processes.hosts) {
      const up = servers.find((server) => server.id === id)?.up ?? false;
      if (state === 'running' && !up) return `${id} is not yet seen to be up`;
    }
    const running = servers.filter(({ id }) => this.processes.servers.get(id)?.state === 'running');
    const groups = agents?.map((agent) => groupOf(agent, all));
    const tasks = groups ? all.filter((group) => groups.includes(group)) : all;
    const missing = agents?.find((_, i) => !groups?.[i]);
    if (missing !== undefined) return `there is no agent "${missing}"`;
    // The cheap look at the replicants comes first, so that only a live leader is asked its status.
    for (const task of tasks) {
      const obstacle = await this.unrestOf(task, running, busy);
      if (obstacle) return `for "${task.name}" ${obstacle}`;
    }
    for (const status of await Promise.all(
      tasks.map(({ name }) => client.findTask(name).status()),
    )) {
      const { name, blocked, outbox, mailbox, suspended, waiting } = status;
      if (blocked) return `"${name}" is blocked: ${blocked}`;
      if (busy) continue;
      if (outbox > 0) return `"${name}" has ${outbox} messages to send`;
      if (mailbox > 0 && !suspended && !waiting)
        return `"${name}" has ${mailbox} messages to handle`;
    }
    return undefined;
  }

  private async unrestOf(
    task: TaskSummary,
    servers: ServerStatus[],
    busy = false,
  ): Promise<string | undefined> {
    const replicants = await this.replicantsOf(task.name);
    const fit = servers.filter(
      ({ id, draining, types }) =>
        !draining && types.includes(task.type) && !task.excluded?.includes(id),
    );
    const wanted = Math.min(task.replicas, fit.length);
    const whole = task.replicants.filter(({ server }) => replicants.get(server)?.member).length;
    if (whole < wanted) return `only ${whole} of ${wanted} replicants are in place`;
    // A quorum keeps a dead member until it has a server to put in its place.
    const dead = task.replicants.find(({ server }) => !replicants.has(server));
    if (dead && (dead.strategy !== 'quorum' || whole >= task.replicas)) {
      return `the view still lists ${dead.server}`;
    }
    return disunity(replicants, busy);
  }
}

/** An agent's own group, or else the shard that its key belongs in. */
function groupOf(agent: string, groups: TaskSummary[]): TaskSummary | undefined {
  const own = groups.find(({ name }) => name === agent);
  const parts = splitName(agent);
  if (own || !parts) return own;
  const last = shardName(parts.type, hashOf(parts.key));
  return groups.findLast(
    ({ name, type }) => type === parts.type && isShardName(name) && name <= last,
  );
}

/** Why the replicants are not all at the leader's last entry, if they are not. */
function disunity(replicants: Map<string, ReplicantState>, busy = false): string | undefined {
  const leaders = [...replicants.values()].filter(({ role }) => role === 'leader');
  if (leaders.length !== 1) return `${leaders.length} running servers lead it`;
  const { epoch, index } = leaders[0]!;
  for (const [id, one] of replicants) {
    if (one.role === 'recovering' || one.role === 'joiner') return `${id} is a ${one.role}`;
    if (one.member && (one.epoch !== epoch || (!busy && one.index !== index))) {
      return `${id} is at (${one.epoch}, ${one.index}) and the leader at (${epoch}, ${index})`;
    }
  }
  return undefined;
}
