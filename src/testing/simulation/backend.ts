import type { Logger } from 'winston';
import type { Env } from '../../base/env.js';
import { withDefaults } from '../../base/limits.js';
import { seededRandom, type Random } from '../../base/random.js';
import { HeapRoom, type HeapGauge } from '../../base/heap-room.js';
import { blockAgents } from '../../blocks/agents.js';
import { NameClient } from '../../naming/name-client.js';
import { NameHost } from '../../naming/name-host.js';
import { Server } from '../../server/server.js';
import { ephemeralStore } from '../../storage/store.js';
import { NAMES, unsupported, type Backend, type Launch, type Life } from '../backends/backend.js';
import { LocalLife, type Boot } from '../backends/local-life.js';
import { Conditions } from '../faults/conditions.js';
import { ModelVoucher } from '../faults/model-voucher.js';
import { Sandbox } from '../faults/sandbox.js';
import type { World } from '../faults/world.js';
import type { Traffic } from '../options.js';
import { SimulatedDisk } from './disk.js';
import { SimulatedNetwork } from './network.js';
import type { Scheduler } from './scheduler.js';
import { agentLog, printLine, virtualLog } from './virtual-log.js';

/** A leader's word that the entries of a group up to `index` are committed. */
export interface Commit {
  server: string;
  agent: string;
  gid: string;
  epoch: number;
  index: number;
}

/** Sees the protocol's own steps, so that darx's tests can check its invariants. */
export interface Witness {
  committed?(commit: Commit): void;
  /** A server is about to ask the name service for a swap. */
  swapping?(key: string, value: Uint8Array | undefined): void;
  /** A server gives its disk a row, or without a value removes one. */
  writing?(server: string, space: string, key: string, value: Uint8Array | undefined): void;
}

/** The true heap is shared by all simulated servers, and differs from run to run. */
const EMPTY_HEAP: HeapGauge = { limitBytes: 2 ** 32, usedBytes: () => 0, collect() {} };

/** Runs the shipping server and name server on virtual time, a simulated network and disks. */
export class SimulatedBackend implements Backend {
  readonly name = 'simulated';
  readonly patienceMs = 120_000;
  readonly world: World;
  readonly network: SimulatedNetwork;
  /** How often each thing happened, over all lives that have ended. */
  readonly counts: Record<string, number> = {};
  witness: Witness = {};
  private readonly disks = new Map<string, SimulatedDisk>();
  private readonly committers = new Map<string, string>();
  private readonly random: Random;
  private lives = 0;

  constructor(
    private readonly scheduler: Scheduler,
    private readonly seed: number,
    private readonly options: Pick<Launch, 'log'> & { latencyMs?: number },
    readonly fail: (error: unknown) => void,
  ) {
    const random = (this.random = seededRandom(`${seed} world`));
    const latencyMs = options.latencyMs ?? 0.3 * 20 ** random();
    const diskMs = 0.2 * 20 ** random();
    this.network = new SimulatedNetwork(scheduler, () => latencyMs * (0.5 + random()));
    this.world = {
      clock: scheduler,
      conditions: new Conditions(),
      wires: new Set(),
      diskMs: () => diskMs * (0.5 + random()),
    };
  }

  get traffic(): Traffic {
    return this.network.traffic;
  }

  anyPort(id: string): string {
    return `${id.replace(/[^\w.-]/g, '-')}:0`;
  }

  launch(launch: Launch): Life {
    const server = launch.id;
    return new LocalLife(new Sandbox(this.world, server), this.boot(launch), {
      reached: (point) => this.count(`reached ${point}`),
      committed: (agent, gid, epoch, index) => this.commit({ server, agent, gid, epoch, index }),
      ending: (service) => {
        const stats = service.stats?.();
        if (!stats) return;
        const all = { turn: stats.turns, retry: stats.duplicates, ...stats.eventCounts };
        for (const [what, times] of Object.entries(all)) this.count(what, times);
      },
    });
  }

  client(sandbox: Sandbox, options: Pick<Launch, 'limits' | 'log'>) {
    return { env: this.env(sandbox, options), network: this.network };
  }

  async copyDisk(from: string, to: string): Promise<void> {
    this.disks.set(to, this.diskOf(from).copy());
  }

  async wipeDisk(id: string): Promise<void> {
    this.disks.delete(id);
  }

  damageDisk(id: string): void {
    this.diskOf(id).damageRow(this.random);
  }

  advance(ms: number): Promise<void> {
    return this.scheduler.advance(ms);
  }

  note(what: string): void {
    if (this.options.log?.level !== 'silent') printLine(this.scheduler, 'fault', '***', what);
  }

  count(what: string, times = 1): void {
    this.counts[what] = (this.counts[what] ?? 0) + times;
  }

  async close(): Promise<void> {}

  private boot(launch: Launch): Boot {
    const { id, listen, zone, adaptive, agents, ephemeral } = launch;
    return async (sandbox, testHooks, signal) => {
      const env = this.env(sandbox, launch);
      const network = sandbox.network(this.network);
      const store = ephemeral ? ephemeralStore() : sandbox.store(this.diskOf(id).open());
      if (id === NAMES) {
        const host = await NameHost.start({ env, network, store, listen });
        return { address: host.address, stopped: host.stopped, stop: () => host.stop(), halt() {} };
      }
      if (typeof agents === 'string') {
        throw unsupported(this.name, 'load a module once it runs', 'Give the classes instead');
      }
      const names = new NameClient(env, network, launch.names.replace('darx://', ''));
      const swap = names.swap.bind(names);
      names.swap = (key, expected, value) => {
        if (sandbox.alive) this.witness.swapping?.(key, value);
        return swap(key, expected, value);
      };
      const put = store.put.bind(store);
      store.put = (space, key, value) => {
        if (sandbox.alive) this.witness.writing?.(id, space, key, value);
        put(space, key, value);
      };
      return Server.start({
        env: {
          ...env,
          heap: new HeapRoom(sandbox.heap(EMPTY_HEAP), env.clock),
          voucher: new ModelVoucher(sandbox, env, this.network),
        },
        network,
        store,
        id,
        listen,
        zone,
        adaptive,
        testHooks,
        signal,
        names,
        agents: [...agents, ...blockAgents],
        agentLog: (agent): Logger => agentLog(env.log, agent),
      });
    };
  }

  private env(sandbox: Sandbox, { limits, log }: Pick<Launch, 'limits' | 'log'>): Env {
    return {
      clock: sandbox.clock,
      random: seededRandom(`${this.seed} life ${++this.lives}`),
      limits: withDefaults(limits),
      log: virtualLog(sandbox, log?.level),
    };
  }

  private commit(commit: Commit): void {
    const { server, agent, gid, epoch } = commit;
    const key = `${gid} ${epoch}`;
    const first = this.committers.get(key);
    if (first === undefined) this.committers.set(key, server);
    else if (first !== server) {
      this.fail(new Error(`Both ${first} and ${server} commit for "${agent}" in epoch ${epoch}.`));
    }
    this.witness.committed?.(commit);
  }

  private diskOf(id: string): SimulatedDisk {
    if (!this.disks.has(id)) this.disks.set(id, new SimulatedDisk());
    return this.disks.get(id)!;
  }
}
