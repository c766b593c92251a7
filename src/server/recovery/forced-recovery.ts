/** What an operator can do for an agent that cannot recover by itself. */
import { DarxError } from '../../base/errors.js';
import { comparePositions } from '../../replication/view/view.js';
import type { ServerRuntime } from '../runtime.js';

/** Has the best copy that can be reached lead, whatever it lacks. */
export async function acceptLoss(runtime: ServerRuntime, name: string): Promise<void> {
  const { views, peers, id } = runtime;
  const view = await runtime.locator.fetch(name);
  if (!(await runtime.diagnostics.diagnose(view))) {
    const text = `Agent "${name}" has an up-to-date replicant, so there is no loss to accept.`;
    throw new DarxError('CONFLICT', text);
  }
  const asked = [...views.servers.keys()].map(async (server) => ({
    server,
    holding: await runtime.diagnostics.poll(view, server),
  }));
  const copies = (await Promise.all(asked)).filter(
    ({ holding }) => holding?.position && !holding.unfit,
  );
  const [best] = copies.sort((a, b) =>
    comparePositions(b.holding!.position!, a.holding!.position!),
  );
  if (!best) {
    const text = `No server that is up has a usable copy of agent "${name}". Terminate it, and restore it from a backup.`;
    throw new DarxError('AGENT_LOST', text);
  }
  if (best.server === id) return seize(runtime, view.gid, view.revision);
  const link = peers.link(best.server);
  if (!link) throw new DarxError('UNAVAILABLE', `Server ${best.server} is out of reach.`);
  await link.request('seize', { gid: view.gid, revision: view.revision });
}

/** The choice holds for that revision of the view only: a later one may have lost nothing. */
export async function seize(runtime: ServerRuntime, gid: string, revision: number): Promise<void> {
  const group = runtime.groups.get(gid);
  if (group?.view?.revision === revision) {
    // The leader of a quorum that has lost its majority starts a new view like any other copy.
    group.leader?.stepDown();
    await group.takeOver('accept-loss');
  }
  if (!group?.leader) throw new DarxError('UNAVAILABLE', 'The chosen copy could not take over.');
}

/** Frees the name of an agent that is lost. */
export async function bury(runtime: ServerRuntime, name: string): Promise<void> {
  const { views } = runtime;
  const view = await views.fetch(name);
  if (!view) return;
  const lost = (await runtime.diagnostics.diagnose(view))?.code === 'AGENT_LOST';
  if (lost && (await views.swap(view, null, () => false)) === null) return;
  throw new DarxError('UNAVAILABLE', `Agent "${name}" may not be lost after all.`);
}
