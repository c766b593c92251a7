/** What a stopped server's store says of its groups. It is small, so it can travel between hosts. */
import { AwakeSet } from '../../agent/shard/awake-set.js';
import type { Env } from '../../base/env.js';
import { DarxError } from '../../base/errors.js';
import { Scope } from '../../base/scope.js';
import type { Position, View } from '../../replication/view/view.js';
import type { Store } from '../../storage/store.js';
import { loadStoredData, whereIs, type Identity } from '../startup/stored-data.js';

export interface Copy {
  gid: string;
  rid: string;
  promised: number;
  /** Null without a whole snapshot. */
  position: Position | null;
  /** The last that it saw. */
  view: View | null;
}

export interface FolderSummary extends Identity {
  copies: Copy[];
  /** The agents whose copies here are damaged, by name if that can be read. */
  damaged: { gid: string; name: string | null }[];
}

export function surveyStore(env: Env, store: Store): FolderSummary {
  // A shard that is loaded sets a timer to empty its journal, which must not outlive the store.
  const scope = new Scope(env.clock);
  const services = {
    env: { ...env, clock: scope },
    types: new Map(),
    agentLog: undefined,
    awake: new AwakeSet(scope, 0),
  };
  const { identity, replicants, damaged } = loadStoredData(services, store);
  scope.close();
  if (!identity) {
    const text = `${whereIs(store)} does not say whose it is: it is damaged, or no server has run on it. Leave it out.`;
    throw new DarxError('STORAGE_DAMAGED', text);
  }
  return {
    ...identity,
    copies: replicants.map(({ gid, storage: { meta }, machine, view = null }) => ({
      gid,
      rid: meta.rid,
      promised: meta.promised,
      view,
      position: machine ? [machine.ledger.epoch, machine.ledger.index] : null,
    })),
    damaged: [...damaged].map(([gid, { name = null }]) => ({ gid, name })),
  };
}
