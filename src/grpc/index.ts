import type { Router } from '../client/router.js';
import type { Service } from '../transport/services.js';
import type { Dispatcher } from './dispatcher.js';

const METHODS = [
  ...(['Start', 'Call', 'Send', 'Begin', 'Attach', 'Cancel', 'Signal'] as const),
  ...(['Status', 'JobStatus', 'Output', 'Events', 'Terminate'] as const),
];

export type MethodName = (typeof METHODS)[number];

/** What the service needs of its server. */
export interface Host {
  /** The way to every agent, or nothing while the server starts or stops. */
  readonly router: Router | undefined;
  /** Whether any server of the cluster has this type of agent. */
  knowsType(type: string): boolean;
}

/** `darx.v1.Agents`, for a server's port. Its code and its proto are loaded by the first call. */
export function agentsService(host: () => Host | undefined): Service {
  let dispatcher: Promise<Dispatcher> | undefined;
  const service: Service = {
    name: 'darx.v1.Agents',
    proto: 'darx/v1/agents.proto',
    methods: METHODS,
    async serve(method, call) {
      dispatcher ??= import('./dispatcher.js').then(
        ({ Dispatcher }) => new Dispatcher(service, host),
      );
      return (await dispatcher).serve(method as MethodName, call);
    },
  };
  return service;
}
