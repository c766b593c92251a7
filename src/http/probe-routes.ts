import type { DarxClient } from '../client/client.js';
import { json, type Route } from './listener.js';
import { look } from './look.js';

/** The routes that an orchestrator and Prometheus ask. */
export function probeRoutes(
  ready: () => boolean | Promise<boolean>,
  metrics: () => Promise<string>,
): Route[] {
  return [
    {
      method: 'GET',
      path: /^\/livez$/,
      open: true,
      probe: true,
      answer: () => json({ live: true }),
    },
    {
      method: 'GET',
      path: /^\/readyz$/,
      open: true,
      probe: true,
      answer: async () => ((await ready()) ? json({ ready: true }) : json({ ready: false }, 503)),
    },
    {
      method: 'GET',
      path: /^\/metrics$/,
      answer: async () => ({
        status: 200,
        type: 'text/plain; version=0.0.4',
        text: await metrics(),
      }),
    },
  ];
}

/** Whether any server answers. */
export function clusterIsReady(client: DarxClient): Promise<boolean> {
  return look('The cluster', client.servers()).then(
    (servers) => servers.some((server) => server.up),
    () => false,
  );
}
