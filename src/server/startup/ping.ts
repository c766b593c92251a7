import type { ServerStats } from '../../client/status.js';
import type { Env } from '../../base/env.js';
import { within } from '../../base/scope.js';
import { Link } from '../../transport/link.js';
import { ConnectionRefused, type Network } from '../../transport/network.js';

const PING_MS = 1000;

export type PingResult =
  | { kind: 'answered'; server: string; run: string }
  /** The host says that nothing listens there. */
  | { kind: 'refused' }
  /** Silence, no route or a name that does not resolve: the server may still run. */
  | { kind: 'unknown' };

/** Asks which server runs at an address. */
export async function ping(env: Env, network: Network, address: string): Promise<PingResult> {
  const link = new Link(env, network.dial(address, 'client'), 'to-server', { notice() {} });
  try {
    const stats = await within(env.clock, PING_MS, link.request<ServerStats>('stats', null));
    return stats ? { kind: 'answered', server: stats.server, run: stats.run } : { kind: 'unknown' };
  } catch (error) {
    return { kind: error instanceof ConnectionRefused ? 'refused' : 'unknown' };
  } finally {
    link.close();
  }
}
