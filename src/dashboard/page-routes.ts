import { z } from 'zod';
import { isShardName } from '../agent/shard/shard-name.js';
import { DarxError } from '../base/errors.js';
import type { DarxClient } from '../client/client.js';
import { totalsByType } from '../client/type-totals.js';
import { pageOfAgents, troubleOf } from './agent-search.js';
import { pageOfKeyed } from './keyed-search.js';
import { json, type Incoming, type Route } from '../http/listener.js';
import { look } from '../http/look.js';
import { deliver } from '../http/message-routes.js';
import type { Monitor } from './monitor.js';
import type * as model from './page/model.js';
import { cut, preview } from './preview.js';

/** The launcher's hold on its server processes. */
export interface ServerControl extends Record<model.ServerAction, (id: string) => unknown> {
  list(): { id: string; pid?: number; state: 'running' | 'paused' | 'stopped' }[];
}

const name = z.string();
const server = z.string();
const Action = z.discriminatedUnion('kind', [
  z.object({ kind: z.enum(['kill', 'pause', 'resume', 'restart']), server }),
  z.object({ kind: z.enum(['call', 'send']), name, handler: name, args: z.array(z.unknown()) }),
  z.object({ kind: z.enum(['suspend-agent', 'resume-agent']), name }),
  z.object({ kind: z.enum(['lead', 'add-replicant', 'remove-replicant']), name, server }),
  z.object({ kind: z.literal('cancel'), name, job: z.string() }),
  z.object({
    kind: z.literal('strategy'),
    name,
    strategy: z.enum(['passive', 'active', 'quorum', 'adaptive']),
  }),
  z.object({
    kind: z.enum(['replicas', 'criticality', 'resend', 'discard']),
    name,
    value: z.number(),
  }),
]) satisfies z.ZodType<model.Action>;

/** The routes that the page reads and acts through. */
export function pageRoutes(client: DarxClient, monitor: Monitor, control?: ServerControl): Route[] {
  const route = (
    method: Route['method'],
    path: RegExp,
    answer: (incoming: Incoming) => Promise<object>,
  ): Route => ({ method, path, answer: async (incoming) => json(await answer(incoming)) });

  async function overview({ query }: Incoming): Promise<model.Overview> {
    await monitor.watch();
    const servers = serverCards(monitor, control);
    const down = new Set(servers.filter((one) => one.health === 'down').map((one) => one.id));
    const agents = pageOfAgents([...monitor.agents, ...monitor.shards], down, {
      text: query.get('search') ?? '',
      degradedOnly: query.get('degraded') === 'true',
      page: Math.trunc(Number(query.get('page'))) || 0,
    });
    const degraded = monitor.shards.filter((shard) => troubleOf(shard, down));
    return {
      time: Date.now(),
      problem: monitor.problem,
      servers,
      agents: { ...agents, rows: agents.rows.map((row) => monitor.statusCache.complete(row)) },
      types: totalsByType(monitor.shards, monitor.stats).map((totals) => ({
        ...totals,
        degraded: degraded.filter(({ type }) => type === totals.type).length,
      })),
      traffic: monitor.traffic.points,
      timeline: monitor.timeline.items,
    };
  }

  async function keyed({ query, signal }: Incoming): Promise<model.KeyedPage> {
    await monitor.watch();
    const types = [...new Set(monitor.shards.map(({ type }) => type))];
    const search = { text: query.get('text') ?? '', after: query.get('after') ?? '', types };
    return look('A shard or a promoted agent', pageOfKeyed(client, search, signal));
  }

  async function report({ query }: Incoming): Promise<model.AgentReport> {
    const agent = client.findTask(query.get('name') ?? '');
    const status = await look("The agent's leader", agent.status());
    // A group that commits slowly or not at all gives no details, and then its status matters most.
    const none = { handlers: [], mailbox: [], timers: [] };
    const details =
      status.blocked || status.agents
        ? none
        : await look("The agent's leader", agent.inspect()).catch(() => none);
    return { time: Date.now(), status, ...details };
  }

  async function contents({ query }: Incoming): Promise<model.AgentContents> {
    const agent = client.findTask(query.get('name') ?? '');
    if (isShardName(agent.name)) return { state: '', deadLetters: [] };
    const [state, deadLetters] = await Promise.all([agent.readState(), agent.deadLetters()]);
    return {
      state: preview(state),
      deadLetters: deadLetters.map(({ id, time, target, handler, args, error }) => ({
        id,
        time,
        message: cut(`${target}.${handler}(${args.slice(0, 10).map(preview).join(', ')})`),
        error: cut(`${error.code ?? error.name}: ${error.message}`),
      })),
    };
  }

  async function act(incoming: Incoming): Promise<model.ActionResult> {
    const action = await incoming.body(Action);
    if (!('name' in action)) await steer(control, action.kind, action.server);
    else if (!('handler' in action)) {
      await change(client, action);
      monitor.statusCache.expire(action.name);
    } else {
      const reply = await deliver(client, { ...action, mode: action.kind }, incoming);
      if (action.kind === 'call') return { reply: preview(reply) };
    }
    return {};
  }

  return [
    route('GET', /^\/ui\/overview$/, overview),
    route('GET', /^\/ui\/keyed$/, keyed),
    route('GET', /^\/ui\/agent$/, report),
    route('GET', /^\/ui\/contents$/, contents),
    route('POST', /^\/ui\/action$/, act),
  ];
}

/** The launcher may know servers that have yet to register, and the cluster some that it did not launch. */
function serverCards(monitor: Monitor, control?: ServerControl): model.ServerCard[] {
  const statuses = new Map(monitor.servers.map((status) => [status.id, status]));
  const processes = new Map(control?.list().map(({ id, pid, state }) => [id, { pid, state }]));
  return [...new Set([...statuses.keys(), ...processes.keys()])]
    .sort((a, b) => a.localeCompare(b, 'en', { numeric: true }))
    .map((id) => {
      const { address, zone, up, draining, leaders = 0, replicants = 0 } = statuses.get(id) ?? {};
      const process = processes.get(id);
      const alive = up && process?.state !== 'stopped';
      const health = !alive ? 'down' : draining ? 'draining' : 'up';
      const turnsPerSecond = monitor.traffic.rates.get(id);
      return { id, address, zone, health, process, leaders, replicants, turnsPerSecond };
    });
}

function steer(control: ServerControl | undefined, kind: model.ServerAction, id: string): unknown {
  if (control?.list().some((one) => one.id === id)) return control[kind](id);
  throw new DarxError(
    'UNKNOWN_SERVER',
    `Cannot ${kind} server ${JSON.stringify(id)}: only the dashboard of the "darx launch" that started a server can.`,
  );
}

function change(client: DarxClient, action: Extract<z.infer<typeof Action>, { name: string }>) {
  const agent = client.findTask(action.name);
  switch (action.kind) {
    case 'suspend-agent':
      return agent.suspend();
    case 'resume-agent':
      return agent.resume();
    case 'lead':
      return agent.setLeaderAt(action.server);
    case 'add-replicant':
      return agent.replicateTo(action.server);
    case 'remove-replicant':
      return agent.killReplicantAt(action.server);
    case 'cancel':
      return agent.job(action.job).cancel();
    case 'strategy':
      return agent.switchReplicationStrategy(action.strategy);
    case 'replicas':
      return agent.setReplicas(action.value);
    case 'criticality':
      return agent.setCriticality(action.value);
    case 'resend':
      return agent.resendDeadLetter(action.value);
    case 'discard':
      return agent.discardDeadLetter(action.value);
  }
}
