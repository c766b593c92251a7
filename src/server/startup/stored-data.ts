/** What a server finds in its store when it starts. The space `server` has `identity` and `memory`. */
import type { AgentServices } from '../../agent/agent.js';
import { messageOf } from '../../base/assert.js';
import { DarxError } from '../../base/errors.js';
import { pack, unpack } from '../../base/pack.js';
import { randomId, type Random } from '../../base/random.js';
import { NAMES_SPACE } from '../../naming/name-table.js';
import { loadReplicant, type StoredReplicant } from '../../replication/replicant/open-store.js';
import type { Store } from '../../storage/store.js';
import type { DiskMark, Mark } from '../names/name-keys.js';

const SERVER_SPACE = 'server';

export interface Identity {
  id: string;
  cluster: string;
  /** Differs in each run of the server. */
  run: string;
  disk?: DiskMark;
}

/** What a server remembers of its name service: its latest mark, whose own revision is `vouched`. */
export interface Memory extends Mark {
  cluster: string;
  /** The latest tombstone that it saw. */
  lastEnded: { gid: string; revision: number } | null;
  /** Whether a server that writes no tombstones has been registered since that mark. */
  mixed?: boolean;
}

export interface StoredData {
  identity: Identity | undefined;
  memory?: Memory | undefined;
  replicants: StoredReplicant[];
  /** Spaces that are never served. They stay on disk until their groups are known to do without. */
  damaged: Map<string, { name: string | undefined; why: string; keys: string[] }>;
}

export function loadStoredData(services: AgentServices, store: Store): StoredData {
  const storedData: StoredData = { identity: undefined, replicants: [], damaged: new Map() };
  for (const stored of store.load()) {
    const { space, rows } = stored;
    if (space === NAMES_SPACE) {
      throw new DarxError(
        'CONFLICT',
        `${whereIs(store)} is a name server's. Give the server its own.`,
      );
    }
    if (space === SERVER_SPACE) {
      const row = rows.get('identity');
      storedData.identity = row && unpack<Identity>(row);
      const memory = rows.get('memory');
      storedData.memory = memory && unpack<Memory>(memory);
      continue;
    }
    try {
      if (stored.damaged) throw new Error('a row fails its checksum');
      storedData.replicants.push(loadReplicant(services, store, stored));
    } catch (error) {
      const meta = rows.get('meta');
      const name = meta && unpack<{ name: string }>(meta).name;
      storedData.damaged.set(space, { name, why: messageOf(error), keys: [...rows.keys()] });
    }
  }
  return storedData;
}

export function saveIdentity(store: Store, identity: Identity): void {
  store.put(SERVER_SPACE, 'identity', pack(identity));
}

export function saveMemory(store: Store, memory: Memory): void {
  if (store.durable) store.put(SERVER_SPACE, 'memory', pack(memory));
}

/** The revisions of a former name service mean nothing in the one that was rebuilt from it. */
export function forgetRevisions({ replicants }: StoredData): void {
  for (const { storage, view } of replicants) {
    if (view) storage.saveView(Object.assign(view, { revision: 0 }));
  }
}

/**
 * Whether the name service has counted more starts on this disk than the disk has. Then it is an
 * older copy. One that was taken during the server's last run cannot be told from the original.
 */
export function isOlderCopy({ identity }: StoredData, known: readonly DiskMark[]): boolean {
  const [disk, starts = 0] = identity?.disk ?? [];
  return known.some(([id, counted]) => id === disk && counted > starts);
}

/** Makes the replicants new data, which no view lists. They catch up and join as any other would. */
export function resetReplicantIds({ replicants }: StoredData, random: Random): void {
  for (const { storage } of replicants) {
    storage.meta.rid = randomId(random, 12);
    storage.saveMeta();
  }
}

export function whereIs(store: Store): string {
  return store.folder ? `The data folder ${store.folder}` : 'The data';
}
