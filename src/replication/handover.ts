/** A change of leader in good order, which callers barely notice and which repeats no effect. */
import { DarxError } from '../base/errors.js';
import { sleep, within } from '../base/scope.js';
import type { Group } from './group.js';
import type { Leader } from './leader.js';
import type { Site } from './site.js';
import { isPeriodic, memberAt } from './view.js';

/** A turn that takes longer is cut off, and resumed by the successor. */
const TURN_WAIT_MS = 5000;
const TURN_POLL_MS = 2;
const FLUSH_WAIT_MS = 1000;

/** Why the member on `server` cannot take over now, if it cannot. */
export function objectionTo(site: Site, leader: Leader, server: string): string | undefined {
  const { view } = leader.roster;
  const member = memberAt(view, server);
  if (!member) return 'it has no replicant. Use replicateTo first';
  if (site.placement.isStopping(server) || site.placement.isDraining(server))
    return 'it is leaving';
  if (!leader.roster.isConnected(member)) return 'its replicant is not in sync';
  const failure = leader.roster.feeds.get(server)?.failure;
  if (failure) return failure;
  const old = site.placement.versionAt(server, view.type) < leader.agent.ledger.version;
  return old ? `it lacks the code for this version of ${view.type}` : undefined;
}

/** The members that could take over now: periodic ones only for want of others. */
export function successors(site: Site, leader: Leader): string[] {
  const fit = leader.roster.view.members.filter(
    ({ server }) => server !== site.id && !objectionTo(site, leader, server),
  );
  const current = fit.filter(({ strategy }) => !isPeriodic(strategy));
  return (current.length > 0 ? current : fit).map(({ server }) => server);
}

/** Resolves once this replicant no longer leads. Rejects with UNAVAILABLE if it has to go on. */
export async function handOver(site: Site, group: Group, server: string): Promise<void> {
  const leader = group.leader!;
  const { executor, roster } = leader;
  const { clock } = site.env;
  if (executor.held) throw new DarxError('UNAVAILABLE', 'A handover is under way.');
  executor.held = true;
  const deadline = clock.monotonic() + TURN_WAIT_MS;
  for (let ms = TURN_POLL_MS; executor.busy && !leader.stopped; ms = Math.min(2 * ms, 50)) {
    if (clock.monotonic() >= deadline) break;
    await sleep(clock, ms);
  }
  if (leader.stopped) return;
  leader.seal();
  const flushed = roster.policy.strategyAt(server)?.deliverSyncMessage(leader.latest!);
  await within(clock, FLUSH_WAIT_MS, flushed?.catch(() => {}) ?? Promise.resolve());
  if (leader.stopped) return;
  const objection = objectionTo(site, leader, server);
  if (!objection) return group.stepDownFor(server);
  executor.held = false;
  executor.pump();
  throw new DarxError('UNAVAILABLE', `${server} cannot lead "${roster.view.name}": ${objection}.`);
}
