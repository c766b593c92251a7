import { checkKeys, checkNumber, invalid, limitsWith } from '../base/check.js';
import { systemClock } from '../base/clock.js';
import type { Limits } from '../base/limits.js';
import { createLogger, silentLog, type LogOptions } from '../base/logger.js';
import { systemRandom } from '../base/random.js';
import { parseAddress } from '../transport/address.js';
import { grpcNetwork } from '../transport/grpc-network.js';
import type { SecurityOptions } from '../transport/security.js';
import { openClient, type DarxClient } from './client.js';

export interface ConnectOptions extends SecurityOptions {
  /** A client is silent without it. */
  log?: LogOptions;
  limits?: Partial<Limits>;
  /** How long to keep trying if no server answers at first. The default is one try. */
  timeoutMs?: number;
}

const OPTIONS = ['token', 'serverToken', 'tls', 'insecure', 'log', 'limits', 'timeoutMs'];

/**
 * Connects to a cluster through any of its servers, each given as HOST:PORT. Rejects with
 * UNAVAILABLE if none answers, or with UNAUTHENTICATED or INCOMPATIBLE.
 *
 * @example
 * ```ts
 * const darx = await connect('127.0.0.1:6789');
 * const hits = await darx.startTask(Counter, 'hits');
 * await hits.call.add(1);
 * await darx.close();
 * ```
 */
export async function connect(
  addresses: string | readonly string[],
  options: ConnectOptions = {},
): Promise<DarxClient> {
  const list = typeof addresses === 'string' ? addresses.split(',') : addresses;
  if (!Array.isArray(list) || list.length === 0 || list.some((one) => typeof one !== 'string')) {
    throw invalid('The addresses', 'a HOST:PORT or an array of them', addresses);
  }
  const seeds = [...new Set(list.map((address: string) => address.trim()))];
  seeds.forEach(parseAddress);
  checkKeys('Connect options', options, OPTIONS);
  const patienceMs = checkNumber('timeoutMs', options.timeoutMs ?? 0, 0);
  const log = options.log ? createLogger('client', options.log) : silentLog;
  const env = {
    clock: systemClock,
    random: systemRandom(),
    limits: limitsWith(options.limits),
    log,
  };
  return openClient(env, grpcNetwork(options, log), seeds, patienceMs);
}
