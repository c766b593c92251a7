import type { AgentServices } from '../../agent/agent.js';
import { isShardName } from '../../agent/shard/shard-name.js';
import type { StateMachine } from '../../agent/state-machine.js';
import { unpack } from '../../base/pack.js';
import type { Store, StoredSpace } from '../../storage/store.js';
import { decodeView } from '../view/view-format.js';
import type { View } from '../view/view.js';
import { AgentStore } from './agent-store.js';
import type { Meta, ReplicantStore } from './replicant-store.js';
import { ShardStore } from './shard-store.js';

export interface StoredReplicant {
  gid: string;
  storage: ReplicantStore;
  machine: StateMachine | undefined;
  view: View | undefined;
}

export function openStore(
  services: AgentServices,
  store: Store,
  gid: string,
  meta: Meta,
): ReplicantStore {
  return new (isShardName(meta.name) ? ShardStore : AgentStore)(services, store, gid, meta);
}

/** Throws if the rows do not add up to a replicant. */
export function loadReplicant(
  services: AgentServices,
  store: Store,
  { space: gid, rows }: StoredSpace,
): StoredReplicant {
  const [meta, seen] = [rows.get('meta'), rows.get('view')];
  if (!meta) throw new Error('the row meta is missing');
  const storage = openStore(services, store, gid, unpack<Meta>(meta));
  const [revision = 0, view] = seen ? unpack<[number, Uint8Array]>(seen) : [];
  const others = new Map(rows);
  others.delete('meta');
  others.delete('view');
  return { gid, storage, machine: storage.load(others), view: view && decodeView(view, revision) };
}
