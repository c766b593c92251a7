import type { Router } from '../client/router.js';
import type { Service } from '../transport/services.js';
import type { Dispatcher } from './dispatcher.js';

const METHODS = [
  ...(['Start', 'Call', 'Send', 'Begin', 'Attach', 'Cancel', 'Signal'] as const),
  ...(['Status', 'JobStatus', 'Output', 'Events', 'Terminate'] as const),
];

export type MethodName = (typeof METHODS)[number];

/**
 * `darx.v1.Agents`, for a server's port. Its code and its proto are loaded by the first call.
 * `router` gives the server's way to agents, or nothing while the server starts or stops.
 */
export function agentsService(router: () => Router | undefined): Service {
  let dispatcher: Promise<Dispatcher> | undefined;
  const service: Service = {
    name: 'darx.v1.Agents',
    proto: 'darx/v1/agents.proto',
    methods: METHODS,
    async serve(method, call) {
      dispatcher ??= import('./dispatcher.js').then(
        ({ Dispatcher }) => new Dispatcher(service, router),
      );
      return (await dispatcher).serve(method as MethodName, call);
    },
  };
  return service;
}
