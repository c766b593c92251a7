import { checkKeys } from '../base/check.js';
import { systemClock, type Clock } from '../base/clock.js';
import { DarxError } from '../base/errors.js';
import { DEFAULT_LIMITS } from '../base/limits.js';
import { createLogger, type LogOptions } from '../base/logger.js';
import { ephemeralStore, type Store } from '../storage/store.js';
import { grpcNetwork } from '../transport/grpc-network.js';
import type { Network } from '../transport/network.js';
import type { SecurityOptions } from '../transport/security.js';
import { NameHost } from './name-host.js';

/** How a {@link NameServer} runs. */
export interface NameServerOptions extends SecurityOptions {
  /** HOST:PORT. Port 0 takes a free one. */
  listen: string;
  /** The folder for its data. The default is `.darx/names`. */
  data?: string;
  /** Keeps everything in memory, so that a restart forgets the cluster. */
  ephemeral?: boolean;
  log?: LogOptions;
  /** @internal Lets tests come between the name server and its surroundings. */
  wrap?: {
    network?(network: Network): Network;
    store?(store: Store): Store;
    clock?(clock: Clock): Clock;
  };
}

const OPTIONS = 'listen data ephemeral log token serverToken tls insecure wrap'.split(' ');

/**
 * The built-in name service: one durable process that holds each group's view. While it is down,
 * fully replicated groups keep serving, and only takeovers and other changes of a view wait.
 *
 * @example
 * ```ts
 * const names = await NameServer.start({ listen: '127.0.0.1:6788' });
 * await DarxServer.start({ id: 's1', agents, listen: '127.0.0.1:6789', names: `darx://${names.address}` });
 * ```
 */
export class NameServer {
  /** HOST:PORT, with the port that was bound. */
  readonly address: string;
  /**
   * Resolves once the name server has stopped, and never rejects. If a write to its disk fails it
   * stops by itself, and this gives the error.
   */
  readonly stopped: Promise<DarxError | undefined>;
  readonly #host: NameHost;

  private constructor(host: NameHost) {
    this.#host = host;
    this.address = host.address;
    this.stopped = host.stopped;
  }

  /**
   * Resolves once it listens. Rejects with INVALID_ARGUMENT, LISTEN_FAILED, CONFLICT (the folder is
   * in use, or is a server's), INCOMPATIBLE (a newer darx wrote it), STORAGE_DAMAGED or
   * STORAGE_FAILED, and then holds neither port nor folder.
   */
  static async start(options: NameServerOptions): Promise<NameServer> {
    if (typeof options?.listen !== 'string') {
      throw new DarxError('INVALID_ARGUMENT', 'A name server needs `listen`, as HOST:PORT.');
    }
    const { listen, data, ephemeral, wrap } = checkKeys('Name server options', options, OPTIONS);
    if (ephemeral && data !== undefined) {
      throw new DarxError(
        'INVALID_ARGUMENT',
        'Give a name server `data` or `ephemeral`, not both.',
      );
    }
    const log = createLogger('names', options.log);
    const network = grpcNetwork(options, log);
    const store = ephemeral ? ephemeralStore() : await openStore(data ?? '.darx/names');
    const clock = wrap?.clock?.(systemClock) ?? systemClock;
    const host = await NameHost.start({
      env: { clock, random: Math.random, limits: DEFAULT_LIMITS, log },
      network: wrap?.network?.(network) ?? network,
      store: wrap?.store?.(store) ?? store,
      listen,
    });
    log.info(
      `The name server listens on ${host.address}, its data in ${store.folder ?? 'memory'}.`,
    );
    return new NameServer(host);
  }

  /** Closes its connections and its data folder. It may be called again. */
  stop(): Promise<void> {
    return this.#host.stop();
  }
}

/** Only a process that keeps data loads LMDB's native code. */
async function openStore(folder: string): Promise<Store> {
  const { openDiskStore } = await import('../storage/disk-store.js');
  return openDiskStore(folder);
}
