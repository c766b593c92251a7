import type { Logger } from 'winston';
import type { StrategyClass } from './agent/api/strategy-spec.js';
import type { TaskClass } from './agent/api/task-shell.js';
import { checkKeys, checkName, invalid, limitsWith } from './base/check.js';
import { systemClock, type Clock } from './base/clock.js';
import type { Env } from './base/env.js';
import { DarxError } from './base/errors.js';
import { HeapRoom, type HeapGauge } from './base/heap-room.js';
import type { Limits } from './base/limits.js';
import { createLogger, type LogOptions } from './base/logger.js';
import { systemRandom } from './base/random.js';
import type { Voucher } from './base/voucher.js';
import { systemHeap } from './base/system-heap.js';
import type { ServerStats } from './client/status.js';
import { agentsService } from './grpc/index.js';
import type { EtcdOptions } from './naming/etcd-options.js';
import type { ReplicationPolicy } from './replication/strategy/policy.js';
import type { TestHooks } from './replication/test-hooks.js';
import type { AdaptiveOptions } from './server/adaptation/options.js';
import type { Server } from './server/server.js';
import { ephemeralStore, type Store } from './storage/store.js';
import { parseAddress } from './transport/address.js';
import { grpcNetwork } from './transport/grpc-network.js';
import type { Network } from './transport/network.js';
import type { SecurityOptions } from './transport/security.js';

/** How a {@link DarxServer} runs. */
export interface DarxServerOptions extends SecurityOptions {
  /** Unique in the cluster, and tied to the data folder. */
  id: string;
  /**
   * The agents that this server can run, and any subclasses of `ReplicationStrategy`. The group
   * blocks' agents are always there too.
   */
  agents: readonly (TaskClass | StrategyClass)[];
  /** HOST:PORT. Port 0 takes a free one. */
  listen: string;
  /** HOST:PORT as others reach this server, if that is not `listen`. */
  advertise?: string;
  /** A group's replicants go to different zones where possible. */
  zone?: string;
  /** `darx://HOST:PORT`, or `etcd://HOST:PORT,HOST:PORT,…`. */
  names: string;
  etcd?: EtcdOptions;
  /** The folder for its data. The default is `.darx/<id>`. */
  data?: string;
  /** Keeps everything in memory. */
  ephemeral?: boolean;
  log?: LogOptions;
  limits?: Partial<Limits>;
  /** Give every server the same, since any may run the replication manager. */
  adaptive?: AdaptiveOptions;
  /** Ends the wait for the name service, with ABORTED. */
  signal?: AbortSignal;
  /** @internal The process is darx's own, and is to be ended if a handler is stuck. */
  endsProcess?: boolean;
  /** @internal Lets tests come between the server and its surroundings. */
  wrap?: {
    network?(network: Network): Network;
    store?(store: Store): Store;
    clock?(clock: Clock): Clock;
    heap?(gauge: HeapGauge): HeapGauge;
    voucher?(env: Env, network: Network): Voucher | undefined;
    testHooks?: TestHooks;
  };
}

const OPTIONS = [
  ...['id', 'agents', 'listen', 'advertise', 'zone', 'names', 'etcd', 'data', 'ephemeral', 'log'],
  ...['limits', 'adaptive', 'signal', 'token', 'serverToken', 'tls', 'insecure', 'wrap'],
  'endsProcess',
];

/**
 * A server, embedded in a program. It holds replicants and leads some of them.
 *
 * @example
 * ```ts
 * const server = await DarxServer.start({
 *   id: 's1',
 *   agents: [Counter],
 *   listen: '127.0.0.1:6789',
 *   names: 'darx://127.0.0.1:6788',
 * });
 * ```
 */
export class DarxServer {
  readonly id: string;
  /** HOST:PORT, as others reach it. */
  readonly address: string;
  /**
   * Resolves once the server has stopped, and never rejects. If its disk fails, or another server
   * takes its id, it stops by itself and this gives the error.
   */
  readonly stopped: Promise<DarxError | undefined>;
  /** @internal */
  readonly host: Server;

  /** @internal */
  private constructor(host: Server) {
    this.host = host;
    this.id = host.id;
    this.address = host.address;
    this.stopped = host.stopped;
  }

  /**
   * Resolves once the server has joined its cluster, and waits for the name service as long as that
   * takes. Rejects with INVALID_ARGUMENT, LISTEN_FAILED, UNAUTHENTICATED, CONFLICT (the id or the
   * folder is taken, or the data is another cluster's), INCOMPATIBLE or a storage error, and then
   * holds neither port nor folder.
   */
  static async start(options: DarxServerOptions): Promise<DarxServer> {
    check(options);
    const { id, listen, advertise, zone, adaptive, signal, etcd, wrap } = options;
    // Loaded here, so that a program which is only a client does not pay for them.
    const [{ Server }, { openNameService }, { blockAgents }, { ThreadVoucher }] = await Promise.all(
      [
        import('./server/server.js'),
        import('./naming/open.js'),
        import('./blocks/agents.js'),
        import('./membership/thread/thread-voucher.js'),
      ],
    );
    const log = createLogger(id, options.log);
    const clock = wrap?.clock?.(systemClock) ?? systemClock;
    const heap = new HeapRoom(wrap?.heap?.(systemHeap()) ?? systemHeap(), clock);
    const env = { clock, random: systemRandom(), limits: limitsWith(options.limits), log, heap };
    let host: Server | undefined = undefined;
    const plainNetwork = grpcNetwork(options, log, [agentsService(() => host)]);
    const network = wrap?.network?.(plainNetwork) ?? plainNetwork;
    const voucher = wrap?.voucher
      ? wrap.voucher(env, plainNetwork)
      : new ThreadVoucher(env, options);
    const store = await openStore(options);
    const names = await openNameService(options.names, { env, network, etcd }).catch(
      async (error: unknown) => {
        await store.close();
        throw error;
      },
    );
    host = await Server.start({
      ...{ network, names, id, listen, advertise, zone, adaptive, signal },
      env: { ...env, voucher },
      store: wrap?.store?.(store) ?? store,
      agents: [...options.agents, ...blockAgents],
      testHooks: wrap?.testHooks,
      agentLog: (agent): Logger => log.child({ agent }),
    });
    log.info(`Server ${id} serves at ${host.address}, its data in ${store.folder ?? 'memory'}.`);
    return new DarxServer(host);
  }

  /** Whether it serves, and is not on its way out. */
  get ready(): boolean {
    return this.host.ready;
  }

  stats(): ServerStats {
    return this.host.stats();
  }

  /** An agent's group as this server's replicant knows it now, if it has one. For reading only. */
  replicationPolicy(agent: string): ReplicationPolicy | undefined {
    return this.host.replicationPolicy(agent);
  }

  /** Hands its leaders over, unless told not to, and stops. It may be called again. */
  stop(options: { handover?: boolean } = {}): Promise<void> {
    return this.host.stop(options);
  }
}

function check(options: DarxServerOptions): void {
  const { id, agents, listen, advertise, zone, names, data, ephemeral } = checkKeys(
    'Server options',
    options,
    OPTIONS,
  );
  checkName("A server's id", id);
  if (zone !== undefined) checkName('A zone', zone);
  if (!Array.isArray(agents)) throw invalid('agents', 'an array of TaskShell subclasses', agents);
  if (typeof names !== 'string') throw invalid('names', 'a darx:// or etcd:// address', names);
  if (typeof listen !== 'string') throw invalid('listen', 'HOST:PORT', listen);
  if (ephemeral && data !== undefined) {
    throw new DarxError('INVALID_ARGUMENT', 'Give a server `data` or `ephemeral`, not both.');
  }
  const { host, port } = parseAddress(advertise ?? listen);
  if (host === '0.0.0.0' || host === '::' || (advertise !== undefined && port === 0)) {
    const text = `Others cannot reach server ${id} at ${advertise ?? listen}. Say where they can, with --advertise HOST:PORT.`;
    throw new DarxError('INVALID_ARGUMENT', text);
  }
}

async function openStore({ id, data, ephemeral }: DarxServerOptions): Promise<Store> {
  if (ephemeral) return ephemeralStore();
  const { openDiskStore } = await import('./storage/disk-store.js');
  return openDiskStore(data ?? `.darx/${encodeURIComponent(id).replace(/^\./, '%2E')}`);
}
