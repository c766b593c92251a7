/** How a server starts in its own process, be it `darx server` or a child of the launcher. */
import { loadAgents } from '../loader/load-agents.js';
import { loadModule, shortPath } from '../loader/load-module.js';
import { DarxError } from '../base/errors.js';
import { DarxServer, type AdaptiveOptions, type DarxServerOptions } from '../index.js';

/** A server's options without its code: plain data, which can be sent to a child process. */
export type ServerSpec = Omit<DarxServerOptions, 'agents' | 'adaptive' | 'signal' | 'wrap'> & {
  adaptive?: Omit<AdaptiveOptions, 'policy'>;
};

/** Loads all of the user's code, and resolves with the way to start a server that runs it. */
export async function prepareServer(agentsPath: string, policyPath: string | undefined) {
  const agents = await loadAgents(agentsPath);
  const policy = policyPath === undefined ? undefined : await loadPolicy(policyPath);
  return (spec: ServerSpec, signal: AbortSignal): Promise<DarxServer> =>
    DarxServer.start({
      ...spec,
      agents,
      adaptive: { ...spec.adaptive, policy },
      signal,
      endsProcess: true,
    });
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
