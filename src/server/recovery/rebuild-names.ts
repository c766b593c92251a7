/**
 * Works out a name service's contents from the surveys of its servers.
 *
 * The last view that a server stored need not be the last that there was, so views are not trusted
 * to say who is in sync. The data says it: of all copies, those with the most advanced position hold
 * every committed entry. They become the members, in an epoch beyond any that was promised.
 *
 * The cluster gets a new id, which a server takes on only if it has not run since its survey. That
 * shuts out the former name service, a folder that was left out, and one that has moved on.
 */
import { countOf, evenRanges, shardName } from '../../agent/shard/shard-name.js';
import { DarxError } from '../../base/errors.js';
import { randomId, type Random } from '../../base/random.js';
import { encodeView } from '../../replication/view/view-format.js';
import { comparePositions, type View } from '../../replication/view/view.js';
import { AGENT_PREFIX, CLUSTER_KEY, LAST_RUN_PREFIX } from '../names/name-keys.js';
import { familyOf } from '../startup/registration.js';
import type { Copy, FolderSummary } from './folder-survey.js';

export interface Rebuilt {
  servers: string[];
  agents: string[];
  /** Agents that go on from a copy which may not be their latest, or that have none, and why. */
  doubts: { agent: string; why: string }[];
  /** The cluster's id comes last: until it is there, no server joins. */
  records: [key: string, value: Uint8Array][];
}

type Held = Copy & { server: string; cluster: string };

export function rebuild(surveys: FolderSummary[], random: Random): Rebuilt {
  const family = sharedFamily(surveys);
  const result: Rebuilt = { servers: [], agents: [], doubts: [], records: [] };
  const byGid = new Map<string, Held[]>();
  for (const { id: server, cluster, run, copies } of surveys) {
    result.servers.push(server);
    result.records.push([LAST_RUN_PREFIX + server, Buffer.from(run)]);
    for (const copy of copies)
      byGid.set(copy.gid, [...(byGid.get(copy.gid) ?? []), { ...copy, server, cluster }]);
  }

  const views = latestViews(surveys);
  const lives = intactLives(byGid, surveys);
  for (const agent of [...views.keys()].sort()) {
    const seen = views.get(agent)!;
    const copies = byGid.get(seen.gid)!;
    const whole = copies.filter(({ position }) => position !== null);
    const why = whole.length > 0 ? doubtAbout(seen, whole, surveys) : NO_COPY;
    if (why) result.doubts.push({ agent, why });
    if (lives.get(agent)?.some((gid) => gid !== seen.gid))
      result.doubts.push({ agent, why: SECOND_LIFE });
    if (whole.length === 0) continue;
    const view = viewFor(seen, copies, random);
    if (why) view.lossBefore = view.epoch;
    result.agents.push(agent);
    result.records.push([AGENT_PREFIX + agent, encodeView(view)]);
  }
  const damaged = surveys.flatMap((survey) => survey.damaged).filter(({ gid }) => !byGid.has(gid));
  const expected = [...damaged.map(({ gid, name }) => name ?? gid), ...shardsImpliedBy(views)];
  for (const agent of new Set(expected)) {
    if (!views.has(agent)) result.doubts.push({ agent, why: NO_COPY });
  }
  result.records.push([CLUSTER_KEY, Buffer.from(`${family}.${randomId(random, 8)}`)]);
  return result;
}

const NO_COPY = 'no folder has a sound copy of it, so it is left out';
const SECOND_LIFE =
  'two agents have that name: one goes on, and the copies of the other stay in their folders';

/** Throws unless they are of different servers of one cluster. */
function sharedFamily(surveys: FolderSummary[]): string {
  const familyIn = ({ cluster }: FolderSummary): string => familyOf(cluster);
  const first = surveys[0]!;
  const stranger = surveys.find((survey) => familyIn(survey) !== familyIn(first));
  if (stranger) {
    const text = `The data of ${first.id} and of ${stranger.id} are from different clusters. Give those of one.`;
    throw new DarxError('CONFLICT', text);
  }
  const twin = surveys.find(({ id }, i) => surveys.findIndex((other) => other.id === id) < i);
  if (twin) throw new DarxError('CONFLICT', `Server ${twin.id} is given twice. Give its latest.`);
  return familyIn(first);
}

/** By name. A copy that never saw a view is of a start that did not happen. */
function latestViews(surveys: FolderSummary[]): Map<string, View> {
  const latest = new Map<string, View>();
  for (const { view } of surveys.flatMap(({ copies }) => copies)) {
    if (!view) continue;
    const rival = latest.get(view.name) ?? view;
    const byEpoch = rival.gid === view.gid ? view.epoch - rival.epoch : 0;
    if ((byEpoch || view.revision - rival.revision) >= 0) latest.set(view.name, view);
  }
  return latest;
}

/** A type has all its shards unless the first is dormant, and any one of them tells their number. */
function shardsImpliedBy(views: Map<string, View>): string[] {
  const counts = new Map<string, number>();
  for (const { type, range } of views.values())
    if (range && !views.get(shardName(type, 0))?.dormant) counts.set(type, countOf(range));
  return [...counts].flatMap(([type, count]) =>
    evenRanges(count).map(([from]) => shardName(type, from)),
  );
}

/** By name, the groups whose members all have their copies. Those of one that ended do not. */
function intactLives(byGid: Map<string, Held[]>, surveys: FolderSummary[]): Map<string, string[]> {
  const lives = new Map<string, string[]>();
  for (const [gid, copies] of byGid) {
    const views = copies.flatMap(({ view }) => view ?? []);
    const [view] = views.sort((a, b) => b.epoch - a.epoch || b.revision - a.revision);
    if (view && !doubtAbout(view, copies, surveys))
      lives.set(view.name, [...(lives.get(view.name) ?? []), gid]);
  }
  return lives;
}

/** Any member that is not accounted for may have gone on alone. */
function doubtAbout(
  { gid, members }: View,
  whole: Held[],
  surveys: FolderSummary[],
): string | undefined {
  const reasons = members.flatMap(({ server, rid }) => {
    const survey = surveys.find(({ id }) => id === server);
    if (whole.some((copy) => copy.rid === rid)) return [];
    if (!survey) return [`the folder of ${server} is not given`];
    if (survey.damaged.some((one) => one.gid === gid)) return [`its copy on ${server} is damaged`];
    return [`its copy on ${server} is gone, so it may have been terminated`];
  });
  // Both sides of a rebuild may have gone on, and then their positions say nothing of each other.
  if (new Set(whole.map(({ cluster }) => cluster)).size > 1) {
    reasons.push('it has copies from before and from after an earlier rebuild');
  }
  return reasons.join('; ') || undefined;
}

function viewFor(seen: View, copies: Held[], random: Random): View {
  const whole = copies.filter(({ position }) => position !== null);
  whole.sort((a, b) => comparePositions(b.position!, a.position!));
  const best = whole.filter((copy) => comparePositions(copy.position!, whole[0]!.position!) === 0);
  const holders = best.map(({ server, rid }) => ({ server, rid }));
  // Under minInSync a group waits for its empty places to be filled, as after a wiped disk.
  const vacant = seen.members
    .filter(({ server }) => !best.some((copy) => copy.server === server))
    .slice(0, Math.max(0, seen.goal.minInSync - best.length))
    .map(({ server }) => ({ server, rid: randomId(random, 12) }));
  let { lastNumber } = seen;
  // Passive, so that any one holder can take over. The leader then steers toward the goal.
  const members = [...holders, ...vacant].map((member) => ({
    ...member,
    number: ++lastNumber,
    strategy: { type: 'passive' as const },
  }));
  const epochs = copies.flatMap(({ promised, position }) => {
    const [epoch = 0] = position ?? [];
    return [promised, epoch];
  });
  const view = { ...seen, members, lastNumber, nonce: randomId(random, 12) };
  view.epoch = Math.max(seen.epoch, ...epochs) + 1;
  if (!best.some(({ server }) => server === seen.leader)) view.leader = best[0]!.server;
  return view;
}
