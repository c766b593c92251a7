/**
 * What the protocol relies on, checked at the moment that it must hold. A caller would notice a
 * breach only if just the right server then died.
 */
import assert from 'node:assert/strict';
import type { TestCluster } from 'darx/testing';
import { unpack } from '../../../src/base/pack.js';
import type { Meta } from '../../../src/replication/replicant/replicant-store.js';
import { decodeView } from '../../../src/replication/view/view-format.js';
import { isPeriodic, memberAt, type View } from '../../../src/replication/view/view.js';
import { AGENT_PREFIX, isReservation } from '../../../src/server/names/name-keys.js';
import type { Commit, Witness } from '../../../src/testing/simulation/backend.js';
import { mayRollBack } from './periodic.js';
import { isZoned } from './strategies.js';

export class Invariants implements Witness {
  /** What each epoch of each group has committed. */
  private readonly groups = new Map<string, Map<number, { first: number; last: number }>>();
  /** The latest view that any server has stored, by the group's id. */
  private readonly views = new Map<string, View>();
  /** The servers that have stored each of those. */
  private readonly storers = new WeakMap<View, Set<string>>();
  /** The latest view that each would-be leader has asked for, which it stores only after the swap. */
  private readonly proposals = new Map<string, Map<string, View>>();
  /** Each server's `meta` row of each group. */
  private readonly metas = new Map<string, Uint8Array>();
  /** The groups whose view a server has asked to remove. */
  private readonly ended = new Set<string>();

  constructor(
    private readonly cluster: TestCluster,
    /** A member that has lost its disk holds less than it acknowledged. */
    private readonly lossy: boolean,
  ) {}

  viewOf(agent: string): View | undefined {
    return [...this.views.values()].findLast(({ name }) => name === agent);
  }

  isKnownToLeader(view: View): boolean {
    return this.storers.get(view)?.has(view.leader) ?? false;
  }

  /** Whatever one epoch commits, however late, lies before all that any later epoch commits. */
  committed({ agent, gid, epoch, index }: Commit): void {
    if (mayRollBack(agent)) return;
    const view = this.views.get(gid);
    if (view && view.goal.minInSync > 1 && !this.lossy) void this.checkCopies(view, epoch, index);
    const epochs = this.groups.get(gid) ?? this.groups.set(gid, new Map()).get(gid)!;
    const own = { first: epochs.get(epoch)?.first ?? index, last: index };
    epochs.set(epoch, own);
    for (const [other, { first, last }] of epochs) {
      if (other === epoch || (other < epoch ? last < own.first : index < first)) continue;
      const message = `"${agent}" commits ${own.first}..${index} in epoch ${epoch}, and ${first}..${last} in epoch ${other}.`;
      void Promise.reject(new Error(message));
    }
  }

  swapping(key: string, value: Uint8Array | undefined): void {
    if (!value) {
      for (const { name, gid } of this.views.values())
        if (key === AGENT_PREFIX + name) this.ended.add(gid);
    }
    const view =
      value && key.startsWith(AGENT_PREFIX) && !isReservation(value) && decodeView(value, 0);
    if (view)
      this.proposals.set(view.gid, new Map(this.proposals.get(view.gid)).set(view.leader, view));
    const committed = view && this.groups.get(view.gid)?.get(view.epoch)?.last;
    if (committed && !this.lossy) void this.checkCovered(view, committed);
  }

  writing(server: string, gid: string, key: string, value: Uint8Array | undefined): void {
    if (key === 'view' && value) {
      const [revision, view] = unpack<[number, Uint8Array]>(value);
      if (revision > (this.views.get(gid)?.revision ?? 0))
        this.views.set(gid, decodeView(view, revision));
      const latest = this.views.get(gid);
      if (latest?.revision === revision)
        this.storers.set(latest, new Set(this.storers.get(latest)).add(server));
    } else if (key === 'meta' && value) this.metas.set(`${server} ${gid}`, value);
    else if (key === 'meta' && !this.lossy) void this.checkErasure(server, gid);
  }

  /** A copy goes only if its agent has ended, or its group's latest view does without it. */
  private async checkErasure(server: string, gid: string): Promise<void> {
    const [view, meta] = [this.views.get(gid), this.metas.get(`${server} ${gid}`)];
    if (!view || !meta || this.ended.has(gid)) return;
    const needed = memberAt(view, server)?.rid === unpack<Meta>(meta).rid;
    assert.ok(!needed, `${server} erases its copy of "${view.name}" without proof`);
  }

  /** A member that cannot be looked at, or has gone on to a later epoch, may have acknowledged. */
  private async checkCopies(view: View, epoch: number, committed: number): Promise<void> {
    const copies = await this.cluster.replicantsOf(view.name);
    const proposed = [...(this.proposals.get(view.gid)?.values() ?? [])];
    const views = [view, ...proposed.filter((one) => one.epoch === epoch)];
    const holders = this.cluster.servers.filter((server) => {
      const copy = copies[server];
      if (copy) return copy.index >= committed || copy.epoch > epoch;
      return views.some((one) => memberAt(one, server));
    });
    assert.ok(
      holders.length >= view.goal.minInSync || view.epoch > epoch,
      `"${view.name}" commits entry ${committed} on ${holders} alone, short of minInSync`,
    );
  }

  /** All that a leader has committed meets a new view's rule before it asks for the swap. */
  private async checkCovered(view: View, committed: number): Promise<void> {
    const copies = await this.cluster.replicantsOf(view.name);
    // A rival's swap for this epoch, or one of a deposed leader, cannot succeed.
    if (copies[view.leader]?.role !== 'leader') return;
    if (Object.values(copies).some(({ epoch }) => epoch > view.epoch)) return;
    const voters = view.members.filter(({ strategy }) => !isPeriodic(strategy));
    const behind = voters.filter(({ server }) => (copies[server]?.index ?? Infinity) < committed);
    const holders = voters.filter((one) => one.server !== view.leader && !behind.includes(one));
    const met = behind.every(({ strategy, zone }) =>
      isZoned(strategy)
        ? holders.some((holder) => holder.zone === zone)
        : strategy.type === 'quorum' && behind.length < voters.length / 2,
    );
    assert.ok(
      met,
      `"${view.name}" changes its view while entry ${committed}, which is committed, is missing on ${behind.map(({ server }) => server)}`,
    );
  }
}
