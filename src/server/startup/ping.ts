import type { ServerStats } from '../../client/status.js';
import { messageOf } from '../../base/assert.js';
import type { Env } from '../../base/env.js';
import { within } from '../../base/scope.js';
import { Link } from '../../transport/link.js';
import { REFUSED, type Network } from '../../transport/network.js';

const PING_MS = 1000;

/** Who is at an address: a running server, nobody for sure, or no telling. */
export async function ping(
  env: Env,
  network: Network,
  address: string,
): Promise<Pick<ServerStats, 'server' | 'run'> | 'nobody' | undefined> {
  const link = new Link(env, network.dial(address, 'client'), 'to-server', { notice() {} });
  try {
    return await within(env.clock, PING_MS, link.request<ServerStats>('stats', null));
  } catch (error) {
    // Only the host itself refuses. A name that does not resolve, or no route, says nothing of it.
    return messageOf(error).includes(REFUSED) ? 'nobody' : undefined;
  } finally {
    link.close();
  }
}
