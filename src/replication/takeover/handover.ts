/**
 * A change of leader in good order, which callers barely notice and which repeats no effect.
 *
 * The leader holds its turns and asks the successor to take over, but leads until it is fenced. So
 * a handover that cannot finish, for want of the name service say, leaves the agent serving.
 */
import { hasCode, invariant } from '../../base/assert.js';
import { DarxError } from '../../base/errors.js';
import { sleep, within } from '../../base/scope.js';
import type { Runner } from '../runner/runner.js';
import type { LeaderListeners } from '../leader/leader-listeners.js';
import type { ProgressTracker } from '../leader/progress-tracker.js';
import type { Replicant } from '../replicant/replicant.js';
import type { DarxMessage } from '../strategy/replicant-info.js';
import { ask, tell } from '../peer-protocol.js';
import type { GroupServices } from '../group-services.js';
import { isPeriodic, memberAt, subclassesIn, type Member } from '../view/view.js';

/** A turn that takes longer is cut off, and resumed by the successor. */
const TURN_WAIT_MS = 5000;
const TURN_POLL_MS = 2;
const FLUSH_WAIT_MS = 1000;
const READY_WAIT_MS = 5000;
const FENCE_WAIT_MS = 2000;
const FIRST_REMINDER_MS = 20;

/** What a handover needs of the leader that hands over. */
export interface Incumbent {
  readonly epoch: number;
  readonly replicant: Replicant;
  readonly tracker: ProgressTracker;
  readonly runner: Runner;
  readonly listeners: LeaderListeners;
  readonly stopped: boolean;
  readonly blocked: string | undefined;
  readonly latest: DarxMessage | undefined;
  seal(): void;
}

/** Why a member cannot take over. */
export interface Objection {
  why: string;
  /** Whether it is likely to pass by itself. */
  passing: boolean;
}

/** A leader that is blocked by a swap may only have missed the answer, so its proposal counts too. */
function candidates({ tracker: { view, proposal }, blocked }: Incumbent): Member[] {
  const proposed = blocked === undefined ? [] : (proposal?.view.members ?? []);
  return [...view.members, ...proposed.filter(({ server }) => !memberAt(view, server))];
}

export function objectionTo(
  services: GroupServices,
  leader: Incumbent,
  server: string,
): Objection | undefined {
  const { placement, peers } = services;
  const { view } = leader.tracker;
  const member = candidates(leader).find((one) => one.server === server);
  const lasting = (why: string): Objection => ({ why, passing: false });
  if (!member) return lasting('it has no replicant. Use replicateTo first');
  if (placement.isStopping(server) || placement.isDraining(server)) return lasting('it is leaving');
  if (placement.hasHungDisk(server)) return lasting('its disk hangs');
  if (!leader.tracker.isConnected(member))
    return { why: 'its replicant is not in sync', passing: peers.state(server) !== 'down' };
  const failure = leader.tracker.feeds.get(server)?.failure;
  if (failure) return lasting(failure);
  const [lacking] = placement.lacks(server, subclassesIn(view.goal, view.members));
  if (lacking) return lasting(`it lacks the code for the strategy ${lacking}`);
  const old = placement.versionAt(server, view.type) < leader.replicant.whole.ledger.version;
  return old ? lasting(`it lacks the code for this version of ${view.type}`) : undefined;
}

/** The members that could take over now: periodic ones only for want of others. */
export function successors(services: GroupServices, leader: Incumbent): string[] {
  const fit = candidates(leader).filter(
    ({ server }) => server !== services.id && !objectionTo(services, leader, server),
  );
  const current = fit.filter(({ strategy }) => !isPeriodic(strategy));
  return (current.length > 0 ? current : fit).map(({ server }) => server);
}

/** Whether the member on `server` reaches the name service, without which it cannot take over. */
export async function isReady(
  services: GroupServices,
  leader: Incumbent,
  server: string,
): Promise<boolean> {
  const link = services.peers.link(server);
  if (!link) return false;
  const answer = ask(link, 'ready', { name: leader.replicant.name });
  // A server of release 1 does not know the question, and gets its chance.
  const ready = answer.catch((error: unknown) => hasCode(error, 'UNSUPPORTED'));
  return (await within(services.env.clock, READY_WAIT_MS, ready)) ?? false;
}

/** Whether the member on `server` hears more of the group than the leader does, and enough to recover. */
export async function isBetterPlaced(
  services: GroupServices,
  { tracker, replicant: { gid } }: Incumbent,
  server: string,
): Promise<boolean> {
  const link = services.peers.link(server);
  const members = tracker.view.members.map((member) => member.server);
  const heardHere = members.filter((member) => services.peers.state(member) === 'up');
  if (!link || heardHere.length === members.length) return false;
  const polls = Promise.all(members.map((leader) => ask(link, 'poll', { gid, leader })));
  const answers = await within(
    services.env.clock,
    READY_WAIT_MS,
    polls.catch(() => undefined),
  );
  const heard = members.filter((_, i) => answers?.[i]?.hearsLeader);
  return heard.length > heardHere.length && tracker.policy.canRecoverFrom(heard);
}

/**
 * Hands over to a member that `isReady`. Resolves once this replicant no longer leads, and rejects
 * with UNAVAILABLE if it has to go on.
 */
export async function handOver(
  services: GroupServices,
  leader: Incumbent,
  server: string,
): Promise<void> {
  const { runner, tracker } = leader;
  if (leader.stopped) return;
  if (runner.held) throw new DarxError('UNAVAILABLE', 'A handover is under way.');
  // While a shard waits for one slow agent, the others go on with what ends at once.
  runner.hold('long');
  await turnEnded(services, leader);
  runner.hold('all');
  await flush(services, leader, server);
  const objection = leader.stopped ? undefined : objectionTo(services, leader, server);
  if (!objection) await askToLead(services, leader, server);
  if (leader.stopped) return;
  runner.release();
  const why = objection?.why ?? 'it has not taken over in time';
  throw new DarxError('UNAVAILABLE', `${server} cannot lead "${tracker.view.name}": ${why}.`);
}

/** A turn of a leader that is blocked would not end. */
async function turnEnded({ env: { clock } }: GroupServices, leader: Incumbent): Promise<void> {
  const deadline = clock.monotonic() + TURN_WAIT_MS;
  const waits = (): boolean => leader.runner.busy && !leader.stopped && !leader.blocked;
  for (let ms = TURN_POLL_MS; waits() && clock.monotonic() < deadline; ms = Math.min(2 * ms, 50)) {
    await sleep(clock, ms);
  }
}

async function flush(services: GroupServices, leader: Incumbent, server: string): Promise<void> {
  if (leader.stopped) return;
  leader.seal();
  const { latest } = leader;
  invariant(latest, "a leader has sealed its epoch's first entry");
  const flushed = leader.tracker.policy.strategyAt(server)?.deliverSyncMessage(latest);
  await within(services.env.clock, FLUSH_WAIT_MS, flushed?.catch(() => {}) ?? Promise.resolve());
}

async function askToLead(
  services: GroupServices,
  leader: Incumbent,
  server: string,
): Promise<void> {
  if (leader.stopped) return;
  const listener = { stopped: (): void => {} };
  const fenced = new Promise<void>((resolve) => (listener.stopped = resolve));
  leader.listeners.add(listener);
  const { clock } = services.env;
  const deadline = clock.monotonic() + FENCE_WAIT_MS;
  // The successor's swap fails if this leader has just changed the view, so it is asked again.
  for (let ms = FIRST_REMINDER_MS; !leader.stopped && clock.monotonic() < deadline; ms *= 2) {
    tell(services.peers.link(server), ['lead', leader.replicant.gid, leader.epoch]);
    await within(clock, Math.min(ms, deadline - clock.monotonic()), fenced);
  }
  leader.listeners.delete(listener);
}
