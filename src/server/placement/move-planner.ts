/**
 * Picks one round's moves. A move must improve, in this order, a group's spread over zones, a
 * critical agent's servers' record of failures, or the evenness of the load, and may worsen nothing
 * that comes earlier. So moves cannot go in a circle, and the cluster comes to rest.
 */
import { isPeriodic, memberAt, type View } from '../../replication/view/view.js';
import type { ServerRecord } from '../names/name-keys.js';
import { isCritical, type Load, type Placer } from './placement.js';
import type { Move } from '../adaptation/protocol.js';

/** Across a smaller gap a move would only swap which server has more. */
export const LEAST_GAP = 2;
/** Once under way, evening out goes on to within this share of the mean. */
const TOLERANCE = 0.05;
/** What one server gains in a round, of leaders and of replicants: a share of the mean, bounded. */
const PACE = 0.05;
const LEAST_PACE = 2;
const MOST_PACE = 32;

/** A server that is up, as it will be after the moves picked so far. */
interface Place extends Load {
  record: ServerRecord;
  /** How much more it may gain in this round. */
  quota: Load;
}

export type Aim = Move['why'];

export class MovePlanner {
  private readonly places = new Map<string, Place>();
  private readonly targets: Place[];
  private readonly gap: Load;

  /** `settled` are the servers that may gain. */
  constructor(
    private readonly placer: Placer,
    up: readonly ServerRecord[],
    settled: readonly ServerRecord[],
    private readonly aims: ReadonlySet<Aim>,
  ) {
    const share = (what: keyof Load, part: number): number =>
      Math.ceil((part * up.reduce((sum, { id }) => sum + placer.loadOf(id)[what], 0)) / up.length);
    const both = (of: (what: keyof Load) => number): Load => ({
      leaders: of('leaders'),
      replicants: of('replicants'),
    });
    const quota = both((what) => Math.min(MOST_PACE, Math.max(LEAST_PACE, share(what, PACE))));
    this.gap = both((what) => Math.max(LEAST_GAP, share(what, TOLERANCE)));
    for (const record of up) {
      this.places.set(record.id, { ...placer.loadOf(record.id), record, quota: { ...quota } });
    }
    this.targets = settled.map(({ id }) => this.places.get(id)!);
  }

  /** The move for this group, if there is one. Later calls count it as made. */
  moveFor(view: View): Move | undefined {
    const members = view.members.flatMap(({ server }) => this.places.get(server) ?? []);
    // A group that is healing or being drained is on the move already.
    if (members.length < view.members.length || members.length > view.goal.replicas) return;
    const leader = this.places.get(view.leader);
    if (!leader) return;
    const fullyReplicated = members.length === view.goal.replicas;
    return (
      this.leadMove(view, leader) ?? (fullyReplicated ? this.backupMove(view, members) : undefined)
    );
  }

  private leadMove(view: View, from: Place): Move | undefined {
    const { goal, members, type } = view;
    const alone = goal.replicas === 1;
    if (goal.leaderPin !== null || (alone && isPinned(view, from))) return;
    const backups = members.filter(({ server }) => server !== view.leader);
    const current = backups.filter(({ strategy }) => !isPeriodic(strategy));
    const successors = current.length > 0 ? current : backups;
    // Newer code would migrate the state, after which the other members could not lead.
    const version = this.placer.versionAt(view.leader, type);
    const fit = this.targets.filter(
      (to) =>
        to.quota.leaders > 0 &&
        (alone
          ? this.mayJoin(view, from, to)
          : successors.some(({ server }) => server === idOf(to))) &&
        this.placer.versionAt(idOf(to), type) === version,
    );
    for (const to of fit.sort((a, b) => a.leaders - b.leaders)) {
      const why = this.merit(view, from, to, 'leaders');
      if (!why) continue;
      if (alone) shift(from, to, 'replicants');
      shift(from, to, 'leaders');
      return moveOf(view, from, to, why);
    }
  }

  private backupMove(view: View, members: Place[]): Move | undefined {
    const movable = members.filter((one) => idOf(one) !== view.leader && !isPinned(view, one));
    const mates = (place: Place, without: Place): number =>
      members.filter((one) => one !== without && inOneZone(one, place)).length;
    movable.sort((a, b) => mates(b, b) - mates(a, a) || b.replicants - a.replicants);
    const open = this.targets.filter(({ quota }) => quota.replicants > 0);
    open.sort((a, b) => a.replicants - b.replicants);
    for (const from of movable) {
      const crowd = mates(from, from);
      for (const to of open) {
        const spread = crowd - mates(to, from);
        const zones = spread > 0 && this.aims.has('zones');
        const why = zones ? 'zones' : spread >= 0 && this.merit(view, from, to, 'replicants');
        if (!why || !this.mayJoin(view, from, to)) continue;
        shift(from, to, 'replicants');
        return moveOf(view, from, to, why);
      }
    }
  }

  private merit(view: View, from: Place, to: Place, what: keyof Load): Aim | undefined {
    const { placer, aims } = this;
    const safer = isCritical(view)
      ? placer.failuresOf(idOf(from)) - placer.failuresOf(idOf(to))
      : 0;
    if (safer < 0) return undefined;
    if (safer > 0 && aims.has('failures') && !placer.isCrowded(idOf(to), what)) return 'failures';
    return aims.has(what) && from[what] - to[what] >= this.gap[what] ? what : undefined;
  }

  private mayJoin(view: View, from: Place, to: Place): boolean {
    const { id, durable } = to.record;
    return (
      !memberAt(view, id) &&
      !view.goal.banned.includes(id) &&
      (durable || !from.record.durable) &&
      this.placer.versionAt(id, view.type) >= this.placer.versionAt(view.leader, view.type)
    );
  }
}

function idOf({ record }: Place): string {
  return record.id;
}

function isPinned({ goal }: View, place: Place): boolean {
  return goal.pins.some(([server]) => server === idOf(place));
}

function inOneZone({ record: a }: Place, { record: b }: Place): boolean {
  return a.zone !== null && a.zone === b.zone;
}

function shift(from: Place, to: Place, what: keyof Load): void {
  from[what]--;
  to[what]++;
  to.quota[what]--;
}

function moveOf({ gid, revision }: View, from: Place, to: Place, why: Aim): Move {
  return { gid, revision, from: idOf(from), to: idOf(to), why };
}
