/** A whole server, from its start to its stop. It does no I/O of its own, so the simulator runs it. */
import type { Logger } from 'winston';
import type { AgentServices } from '../agent/agent.js';
import { isStrategyClass, strategiesOf, type StrategyClass } from '../agent/api/strategy-spec.js';
import type { TaskClass } from '../agent/api/task-shell.js';
import { typesOf } from '../agent/api/task-type.js';
import { splitName } from '../agent/api/keys.js';
import { AwakeSet } from '../agent/shard/awake-set.js';
import { Shard } from '../agent/shard/shard.js';
import type { StateMachine } from '../agent/state-machine.js';
import type { Group } from '../replication/group.js';
import { checkName } from '../base/check.js';
import type { Env } from '../base/env.js';
import { DarxError } from '../base/errors.js';
import { randomId } from '../base/random.js';
import { Scope, within } from '../base/scope.js';
import type { Router } from '../client/router.js';
import type { ServerStats } from '../client/status.js';
import type { NameService } from '../naming/name-service.js';
import { ReplicationPolicy } from '../replication/strategy/policy.js';
import type { TestHooks } from '../replication/test-hooks.js';
import { isPeriodic, memberAt } from '../replication/view/view.js';
import type { Store } from '../storage/store.js';
import type { Access, Listener, Network, Pipe } from '../transport/network.js';
import { adaptiveSettings, type AdaptiveOptions } from './adaptation/options.js';
import {
  resetReplicantIds,
  forgetRevisions,
  isOlderCopy,
  loadStoredData,
  saveIdentity,
  whereIs,
  type StoredData,
} from './startup/stored-data.js';
import { ping } from './startup/ping.js';
import type { DiskMark, ServerRecord } from './names/name-keys.js';
import { clusterOf, patiently, readServer, updateServer } from './startup/registration.js';
import { ServerRuntime } from './runtime.js';

export interface ServerOptions {
  env: Env;
  network: Network;
  /** The server closes the store and the name service, also if it fails to start. */
  store: Store;
  names: NameService;
  id: string;
  listen: string;
  advertise?: string | undefined;
  zone?: string | undefined;
  agents: readonly (TaskClass | StrategyClass)[];
  adaptive?: AdaptiveOptions | undefined;
  testHooks?: TestHooks | undefined;
  agentLog?: ((agent: string) => Logger) | undefined;
  signal?: AbortSignal | undefined;
}

/** One replicant as it stands, for tests. */
export interface Inspection {
  role: 'leader' | 'backup' | 'recovering' | 'joiner';
  member: boolean;
  periodic: boolean;
  epoch: number;
  index: number;
  /** Set if it is the shard of the key that was asked for, which may have no agent. */
  key?: 'present' | 'absent';
  state: unknown;
}

const DEREGISTER_MS = 1000;
const REMEMBERED_DISKS = 8;

export class Server {
  readonly id: string;
  /** Resolves once the server has stopped, with the error if it stopped by itself. */
  readonly stopped: Promise<DarxError | undefined>;
  private readonly scope: Scope;
  private runtime!: ServerRuntime;
  private listener: Listener | undefined;
  private accepting = false;
  private serving = false;
  private stopping: Promise<unknown> | undefined;
  private onStopped!: (error: DarxError | undefined) => void;

  private constructor(private readonly options: ServerOptions) {
    this.id = options.id;
    this.scope = new Scope(options.env.clock);
    this.stopped = new Promise((resolve) => (this.onStopped = resolve));
  }

  static async start(options: ServerOptions): Promise<Server> {
    const server = new Server(options);
    const { signal, store } = options;
    const abort = (): void => server.halt(new DarxError('ABORTED', 'The start was aborted.'));
    store.onFailure = (error) => server.halt(error);
    signal?.addEventListener('abort', abort);
    if (signal?.aborted) abort();
    else
      await Promise.race([
        server.boot().catch((error: DarxError) => server.halt(error)),
        server.stopped,
      ]);
    signal?.removeEventListener('abort', abort);
    if (server.scope.closed) throw await server.stopped;
    server.serving = true;
    return server;
  }

  get address(): string {
    return this.runtime.address;
  }

  /** Whether it serves, and is not on its way out. */
  get ready(): boolean {
    return this.serving && !this.stopping && !this.scope.closed;
  }

  /** Its way to every agent, while it is ready. */
  get router(): Router | undefined {
    return this.ready ? this.runtime.router : undefined;
  }

  knowsType(type: string): boolean {
    return this.runtime.views.types().includes(type);
  }

  stats(): ServerStats {
    return this.runtime.metrics.stats(this.runtime.placement.loadOf(this.id));
  }

  replicationPolicy(name: string): ReplicationPolicy | undefined {
    const group = this.groupOf(name);
    if (!group?.isMember) return undefined;
    const { runtime, scope } = this;
    return group.leader?.tracker.policy ?? new ReplicationPolicy(group.view!, runtime, scope);
  }

  inspect(name: string): Inspection | undefined {
    const group = this.groupOf(name);
    const machine = group?.replicant.machine;
    if (!group || !machine || group.role.kind === 'closed') return undefined;
    const key = machine instanceof Shard && name !== machine.name && splitName(name)?.key;
    const status = key ? machine.rows.head(key)?.status : 'live';
    // The agent has a group of its own, of which this server has yet to hear.
    if (status === 'moving' || status === 'moved') return undefined;
    const member = group.isMember;
    return {
      ...(key && { key: status === 'live' || status === 'leaving' ? 'present' : 'absent' }),
      role: member ? group.role.kind : 'joiner',
      member,
      periodic: member && isPeriodic(memberAt(group.view!, this.id)!.strategy),
      epoch: machine.ledger.epoch,
      index: machine.ledger.index,
      get state() {
        return stateIn(machine, name);
      },
    };
  }

  groupNameOf(agent: string): string | undefined {
    return this.groupOf(agent)?.replicant.name;
  }

  async stop({ handover = true }: { handover?: boolean } = {}): Promise<void> {
    if (handover && !this.scope.closed)
      await Promise.race([(this.stopping ??= this.leave()), this.stopped]);
    this.halt();
    await this.stopped;
  }

  /** Stops at once, as a crash would. */
  halt(error?: DarxError): void {
    const { env, names, store } = this.options;
    if (this.scope.closed) return;
    if (error && this.serving) env.log.error(`Server ${this.id} stops: ${error.message}`);
    this.scope.close();
    this.runtime?.close();
    const closing = [this.listener?.close(), names.close(), store.close()];
    void Promise.allSettled(closing).then(() => this.onStopped(error));
  }

  /** The agent's own group, or its shard. */
  private groupOf(name: string): Group | undefined {
    const { groups, views, shards } = this.runtime;
    const own = views.get(name);
    // The group of a promoted agent is dormant until its shard has let go.
    const view = own && !(own.dormant && own.life) ? own : (shards.of(name) ?? own);
    return view && groups.get(view.gid);
  }

  private async boot(): Promise<void> {
    const { options, scope } = this;
    const { network, store, names, testHooks, agentLog } = options;
    const id = checkName("A server's id", options.id);
    const adaptive = adaptiveSettings(options.adaptive);
    const env = { ...options.env, clock: scope };
    const strategies = strategiesOf(options.agents.filter(isStrategyClass));
    const agents = options.agents.filter((Class): Class is TaskClass => !isStrategyClass(Class));
    const awake = new AwakeSet(scope, env.limits.awakeBytes);
    const services: AgentServices = { env, types: typesOf(agents, env.log), agentLog, awake };
    const storedData = loadStoredData(services, store);

    this.listener = await network.listen(options.listen, (pipe, access) =>
      this.accept(pipe, access),
    );
    if (scope.closed) return this.listener.close();
    const address = options.advertise ?? this.listener.address;
    const cluster = await patiently(env, () => clusterOf(env, names, id, store, storedData));
    const former = await patiently(env, () => readServer(names, id));
    await this.checkAlone(env, address, former);
    if (scope.closed) return;

    const fail = (error: DarxError): void => this.halt(error);
    const runtime = (this.runtime = new ServerRuntime({
      id,
      address,
      cluster,
      memory: storedData.memory,
      services,
      scope,
      network,
      store,
      names,
      strategies,
      adaptive,
      testHooks,
      fail,
    }));
    const disk = this.markDisk(storedData, former?.disks ?? []);
    saveIdentity(store, { id, cluster, run: runtime.metrics.run, disk });
    if (storedData.identity?.cluster !== cluster) forgetRevisions(storedData);
    await new Promise<void>((resolve) => store.afterSync(resolve));
    runtime.groups.restore(storedData);
    runtime.views.remember(storedData.replicants.flatMap(({ view }) => view ?? []));
    names.watch(runtime.views);
    await runtime.views.loaded;
    if (runtime.views.mismatch) throw new DarxError('CONFLICT', runtime.views.mismatch);
    runtime.shardStarter.checkCounts();
    runtime.groups.reportDamage();
    this.accepting = true;
    const { continuity } = runtime.views;
    // Its last run may have ended agents, and left no tombstones.
    if (former && !former.marks) await patiently(env, () => continuity.admitGap());
    await patiently(env, () => updateServer(names, id, (old) => this.record(old, disk)));
    await patiently(env, () => continuity.mark());
    await runtime.views.catchUp();
    runtime.groups.reviews.open();
  }

  /** It hangs up on peers until it has its views, and on clients until it has registered. */
  private accept(pipe: Pipe, access: Access): void {
    if (!this.accepting || this.scope.closed) pipe.close();
    else if (access === 'server') this.runtime.peers.accept(pipe);
    else if (this.serving) this.runtime.acceptClient(pipe);
    else pipe.close();
  }

  /** Counts this start. An older copy of a disk is a new disk, whose replicants are no members. */
  private markDisk(storedData: StoredData, known: DiskMark[]): DiskMark {
    const { env, store, metrics } = this.runtime;
    const mark = storedData.identity?.disk;
    if (isOlderCopy(storedData, known)) {
      resetReplicantIds(storedData, env.random);
      const text = `${whereIs(store)} is an older copy: ${this.id} has run on a later one. Its replicants count again once their peers have brought them up to date.`;
      metrics.note('damage', undefined, text);
    } else if (mark) {
      const [disk, starts] = mark;
      return [disk, starts + 1];
    }
    return [randomId(env.random, 12), 1];
  }

  private record(old: ServerRecord | undefined, disk: DiskMark): ServerRecord {
    const { id, address, types, store, metrics } = this.runtime;
    const [diskId] = disk;
    const others = old?.disks?.filter(([other]) => other !== diskId) ?? [];
    return {
      id,
      address,
      zone: this.options.zone ?? null,
      durable: store.durable,
      types: [...types.values()].map(({ name, version }) => [name, version]),
      strategies: [...this.runtime.strategies.keys()],
      draining: old?.draining ?? false,
      run: metrics.run,
      marks: true,
      disks: store.durable ? [...others, disk].slice(-REMEMBERED_DISKS) : others,
    };
  }

  /** Refuses an id that is in use. A holder that does not answer loses it, and stops on learning so. */
  private async checkAlone(
    env: Env,
    address: string,
    old: ServerRecord | undefined,
  ): Promise<void> {
    const { id, network } = this.options;
    if (!old || old.address === address) return;
    const answer = await ping(env, network, old.address);
    if (answer.kind !== 'answered' || answer.server !== id) return;
    throw new DarxError(
      'CONFLICT',
      `A server with the id ${id} already runs, at ${old.address}. Give each its own.`,
    );
  }

  private async leave(): Promise<void> {
    const { evacuation, placement, views } = this.runtime;
    await evacuation.beforeStop();
    if (!placement.isDraining(this.id) || placement.loadOf(this.id).replicants > 0) return;
    // A server that has been drained leaves for good.
    await within(
      this.scope,
      DEREGISTER_MS,
      updateServer(views.names, this.id, () => undefined).catch(() => {}),
    );
  }
}

/** For a shard's own name: the states of all its agents, by key. */
function stateIn(machine: StateMachine, name: string): unknown {
  if (!(machine instanceof Shard)) return machine.committedState.copy();
  if (name !== machine.name)
    return machine.build(splitName(name)?.key ?? '')?.committedState.copy();
  return new Map(
    machine.rows
      .heads('', Infinity)
      .map(([key]) => [key, machine.build(key)?.committedState.copy()]),
  );
}
