import { loadAgents } from '../../loader/load-agents.js';
import { systemClock } from '../../base/clock.js';
import type { Env } from '../../base/env.js';
import { Scope } from '../../base/scope.js';
import { DarxServer } from '../../darx-server.js';
import { NameServer } from '../../naming/name-server.js';
import type { Store } from '../../storage/store.js';
import type { Network } from '../../transport/network.js';
import { Conditions } from '../faults/conditions.js';
import { ModelVoucher } from '../faults/model-voucher.js';
import type { World } from '../faults/world.js';
import { NAMES, type Launch } from './backend.js';
import type { Boot } from './local-life.js';

/** A world on real time. Closing its clock ends every timer of every process in it. */
export function realWorld(): World & { clock: Scope } {
  const conditions = new Conditions();
  const clock = new Scope({ ...systemClock, now: () => systemClock.now() + conditions.aheadMs });
  return { clock, conditions, wires: new Set(), diskMs: () => 0 };
}

/** Boots what users run: a DarxServer or a NameServer, with gRPC and a real disk. */
export function realBoot(
  { agents, ephemeral, ...launch }: Launch,
  data: string,
  process: 'own' | 'shared',
): Boot {
  return async (sandbox, testHooks, signal) => {
    const wrap = {
      network: (network: Network) => sandbox.network(network),
      store: (store: Store) => sandbox.store(store),
      clock: () => sandbox.clock,
    };
    if (launch.id === NAMES) {
      const server = await NameServer.start({ listen: launch.listen, log: launch.log, data, wrap });
      const { address, stopped } = server;
      return { address, stopped, stop: () => server.stop(), halt() {} };
    }
    const voucher = (env: Env, network: Network) => new ModelVoucher(sandbox, env, network);
    const server = await DarxServer.start({
      ...launch,
      ...(ephemeral ? { ephemeral } : { data }),
      agents: typeof agents === 'string' ? await loadAgents(agents) : [...agents],
      signal,
      wrap: {
        ...wrap,
        heap: (gauge) => sandbox.heap(gauge),
        testHooks,
        ...(process === 'shared' && { voucher }),
      },
    });
    return {
      address: server.address,
      stopped: server.stopped,
      stop: () => server.stop(),
      halt: () => server.host.halt(),
      inspect: (agent) => server.host.inspect(agent),
      groupNameOf: (agent) => server.host.groupNameOf(agent),
    };
  };
}
