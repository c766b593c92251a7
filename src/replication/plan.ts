/** Works out a leader's next step from the members that it has toward those that its goal wants. */
import type { Roster } from './roster.js';
import type { Site } from './site.js';
import { isPeriodic, memberAt, strategyAt, type Goal, type Member } from './view.js';

export interface Plan {
  /** The servers on which new replicants should be built. */
  joiners: string[];
  /** The members of the next view. A new one has the number 0. */
  members: Member[];
}

/** A replicant that is to be built on one server, to replace that on another. */
export interface Relocation {
  from: string;
  to: string;
}

export function plan(site: Site, roster: Roster, goal: Goal, move?: Relocation): Plan {
  const { placement, id } = site;
  const { view, feeds } = roster;
  const pinned = (server: string): boolean => goal.pins.some(([pin]) => pin === server);
  // An only copy that is in memory must move before its server stops.
  const doomed = placement.isStopping(id) && !site.store.durable && view.members.length === 1;
  const unwanted = (server: string): boolean =>
    goal.banned.includes(server) || placement.isDraining(server) || (doomed && server === id);
  const backups = view.members.filter(({ server }) => server !== id);
  const lost = backups.filter((member) => roster.isUnreachable(member));
  const sound = view.members.filter((member) => !lost.includes(member));
  const staying = sound.map(({ server }) => server).filter((server) => !unwanted(server));

  // A pinned server gets a replicant even if the group is whole. Then another one goes, but never
  // the leader or a pinned one: with more pins than places, they would oust each other for ever.
  const settled = staying.filter((server) => server === id || pinned(server));
  const usable = (server: string): boolean =>
    !staying.includes(server) && !unwanted(server) && placement.welcomes(server, view.type);
  const latestFirst = goal.pins.map(([server]) => server).reverse();
  const joiners = latestFirst.filter(usable).slice(0, Math.max(0, goal.replicas - settled.length));
  if (move && usable(move.to) && !pinned(move.to)) joiners.push(move.to);
  const halfBuilt = [...lost.map(({ server }) => server), ...roster.joiners].filter(
    (server) => usable(server) && !feeds.get(server)?.lagging,
  );
  const stuck = [...feeds.values()].filter((feed) => feed.lagging).map(({ server }) => server);
  while (staying.length + joiners.length < goal.replicas) {
    const server =
      halfBuilt.find((one) => !joiners.includes(one)) ??
      placement.choose(view, [...staying, ...joiners], [...goal.banned, ...stuck]) ??
      stuck.find((one) => usable(one) && !joiners.includes(one));
    if (server === undefined) break;
    joiners.push(server);
  }

  let members = view.members;
  for (const server of joiners) {
    const feed = feeds.get(server);
    if (!feed?.caughtUp || memberAt(view, server)?.rid === feed.rid) continue;
    const joined = { server, rid: feed.rid!, number: 0, strategy: goal.strategy };
    members = [...members.filter((member) => member.server !== server), joined];
  }
  members = members.map((member) => {
    const wanted = strategyAt(goal, member.server, id);
    // A member that is out of reach could not meet a stricter rule, and would block the change.
    return lost.includes(member) && isPeriodic(member.strategy)
      ? member
      : { ...member, strategy: wanted };
  });

  const remove = (server: string): void => {
    const rest = members.filter((member) => member.server !== server);
    const voters = (list: Member[]): number =>
      list.filter((one) => !isPeriodic(one.strategy)).length;
    if (voters(rest) >= Math.min(goal.minInSync, voters(members))) members = rest;
  };
  const surplus = (): boolean => members.length > goal.replicas;
  for (const { server, rid } of lost) {
    if (!members.some((member) => member.rid === rid)) continue;
    const quorum = strategyAt(goal, server, id).type === 'quorum';
    const replaceOnly = quorum && roster.policy.remedyFor(server) === 'replace';
    if (!replaceOnly || surplus() || unwanted(server)) remove(server);
  }
  const built = joiners.every((server) => members.some((member) => member.server === server));
  const others = sound.map(({ server }) => server).filter((server) => server !== id);
  for (const server of others.filter(unwanted)) if (built || surplus()) remove(server);
  // A leader that is on its way out needs its successor, even if that is one too many.
  if (built && !unwanted(id) && !placement.isStopping(id) && move?.from !== id) {
    if (move && surplus()) remove(move.from);
    for (let rest = others; surplus() && rest.length > 0;) {
      const having = members.map(({ server }) => server);
      const free = rest.filter((server) => !pinned(server));
      const spare = placement.spare(view, free, having) ?? rest[0]!;
      remove(spare);
      rest = rest.filter((server) => server !== spare);
    }
  }
  return { joiners, members };
}
