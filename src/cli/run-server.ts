/** The life of a server in its own process, be it `darx server` or a child of the launcher. */
import { loadModule, shortPath } from '../agent/load-module.js';
import { DarxError } from '../base/errors.js';
import {
  DarxServer,
  type AdaptiveOptions,
  type DarxServerOptions,
  type TaskClass,
} from '../index.js';

/** A server's options as plain data, which can be sent to a child process. */
export type ServerSpec = Omit<DarxServerOptions, 'agents' | 'adaptive' | 'signal' | 'wrap'> & {
  /** `policy` is the path of a module. */
  adaptive?: Omit<AdaptiveOptions, 'policy'> & { policy?: string };
};

export async function startServer(
  spec: ServerSpec,
  agents: TaskClass[],
  signal: AbortSignal,
): Promise<DarxServer> {
  const { policy, ...bounds } = spec.adaptive ?? {};
  const adaptive = policy === undefined ? bounds : { ...bounds, policy: await loadPolicy(policy) };
  return DarxServer.start({ ...spec, agents, adaptive, signal });
}

async function loadPolicy(file: string): Promise<AdaptiveOptions['policy']> {
  const exports = await loadModule(file);
  const policy = [exports.default, exports.policy].find((one) => typeof one === 'function');
  if (policy) return policy as AdaptiveOptions['policy'];
  throw new DarxError(
    'LOAD_FAILED',
    `Cannot load ${shortPath(file)}: it has no policy. Export a function as its default.`,
  );
}
