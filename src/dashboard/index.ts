import type { DarxClient } from '../client/client.js';
import { assetRoutes } from './assets.js';
import type { HttpOptions } from '../http/guard.js';
import { listen, type HttpService } from '../http/listener.js';
import { messageRoutes } from '../http/message-routes.js';
import { clusterMetrics } from '../http/metrics.js';
import { Monitor } from './monitor.js';
import { pageRoutes, type ServerControl } from './page-routes.js';
import { clusterIsReady, probeRoutes } from '../http/probe-routes.js';
import { readRoutes } from '../http/read-routes.js';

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
    ...readRoutes(client),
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
