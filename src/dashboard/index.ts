import type { DarxClient } from '../client/client.js';
import type { DarxServer } from '../darx-server.js';
import { assetRoutes } from './assets.js';
import type { HttpOptions } from './guard.js';
import { listen, type HttpService } from './listener.js';
import { messageRoutes } from './message-routes.js';
import { clusterMetrics, serverMetrics } from './metrics.js';
import { Monitor } from './monitor.js';
import { pageRoutes, type ServerControl } from './page-routes.js';
import { clusterIsReady, probeRoutes } from './probe-routes.js';

export type { HttpOptions, HttpService, ServerControl };

/**
 * Serves the dashboard, and the routes of docs/http.md for the whole cluster. With `control` the
 * page has buttons that kill, pause and restart servers. Closing it leaves the client open.
 *
 * Fails with `INVALID_ARGUMENT` for an address beyond loopback that nothing protects, and with
 * `LISTEN_FAILED` if the address is taken.
 */
export async function startDashboard(
  options: HttpOptions & { client: DarxClient; control?: ServerControl },
): Promise<HttpService> {
  const { client, control } = options;
  const monitor = new Monitor(client);
  const service = await listen(options, [
    ...assetRoutes(),
    ...pageRoutes(client, monitor, control),
    ...messageRoutes(client),
    ...probeRoutes(
      () => clusterIsReady(client),
      () => clusterMetrics(client),
    ),
  ]);
  return {
    url: service.url,
    close() {
      monitor.close();
      return service.close();
    },
  };
}

/**
 * Serves the routes of docs/http.md, with the metrics and the readiness of one server. It fails and
 * closes as {@link startDashboard} does.
 */
export function startServerHttp(
  options: HttpOptions & { server: DarxServer; client: DarxClient },
): Promise<HttpService> {
  const { server, client } = options;
  return listen(options, [
    ...messageRoutes(client),
    ...probeRoutes(
      () => server.ready,
      () => serverMetrics(server.stats()),
    ),
  ]);
}
