import type { DarxClient } from '../client/client.js';
import type { DarxServer } from '../darx-server.js';
import type { HttpOptions } from './guard.js';
import { listen, type HttpService } from './listener.js';
import { messageRoutes } from './message-routes.js';
import { serverMetrics } from './metrics.js';
import { probeRoutes } from './probe-routes.js';
import { readRoutes } from './read-routes.js';

/**
 * Serves the routes of docs/http.md, with the metrics and the readiness of one server. Closing it
 * leaves the client open.
 *
 * Fails with `INVALID_ARGUMENT` for an address beyond loopback that nothing protects, and with
 * `LISTEN_FAILED` if the address is taken.
 */
export function startServerHttp(
  options: HttpOptions & { server: DarxServer; client: DarxClient },
): Promise<HttpService> {
  const { server, client } = options;
  return listen(options, [
    ...messageRoutes(client),
    ...readRoutes(client),
    ...probeRoutes(
      () => server.ready,
      () => serverMetrics(server.stats()),
    ),
  ]);
}
