/**
 * What the protocol relies on, checked at the moment that it must hold. A caller would notice a
 * breach only if just the right server then died.
 */
import assert from 'node:assert/strict';
import type { TestCluster } from 'darx/testing';
import { decodeView } from '../../../src/replication/view-format.js';
import { isPeriodic, type View } from '../../../src/replication/view.js';
import { AGENT_PREFIX, isReservation } from '../../../src/server/name-keys.js';
import type { Commit, Witness } from '../../../src/testing/simulation/backend.js';
import { PERIODIC_AGENT } from './periodic.js';

export class Invariants implements Witness {
  /** What each epoch of each group has committed. */
  private readonly groups = new Map<string, Map<number, { first: number; last: number }>>();

  constructor(
    private readonly cluster: TestCluster,
    /** A member that has lost its disk holds less than it acknowledged. */
    private readonly lossy: boolean,
  ) {}

  /** Whatever one epoch commits, however late, lies before all that any later epoch commits. */
  committed({ agent, gid, epoch, index }: Commit): void {
    if (agent === PERIODIC_AGENT) return;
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
    const view =
      value && key.startsWith(AGENT_PREFIX) && !isReservation(value) && decodeView(value, 0);
    const committed = view && this.groups.get(view.gid)?.get(view.epoch)?.last;
    if (committed && !this.lossy) void this.checkCovered(view, committed);
  }

  /** All that a leader has committed meets a new view's rule before it asks for the swap. */
  private async checkCovered(view: View, committed: number): Promise<void> {
    const copies = await this.cluster.replicantsOf(view.name);
    // A rival's swap for this epoch, or one of a deposed leader, cannot succeed.
    if (copies[view.leader]?.role !== 'leader') return;
    if (Object.values(copies).some(({ epoch }) => epoch > view.epoch)) return;
    const voters = view.members.filter(({ strategy }) => !isPeriodic(strategy));
    const behind = voters.filter(({ server }) => (copies[server]?.index ?? Infinity) < committed);
    const quorum = behind.every(({ strategy }) => strategy.type === 'quorum');
    assert.ok(
      quorum && behind.length < voters.length / 2,
      `"${view.name}" changes its view while entry ${committed}, which is committed, is missing on ${behind.map(({ server }) => server)}`,
    );
  }
}
