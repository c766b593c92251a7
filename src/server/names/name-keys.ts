/**
 * What the name service holds. This is a stored format:
 *
 *     cluster        the cluster's id, as text
 *     server/<id>    a packed {@link ServerRecord}
 *     agent/<name>   a packed view, or a packed nil while the name is reserved for a start
 *     heir/<id>      after a rebuild: the last run of the server before it, as text
 *     mark/<id>      a packed {@link Mark}
 *     ended/<gid>    a tombstone: the name of the agent whose group that was, as text
 *     gap            written anew whenever a tombstone may be missing
 */

export const CLUSTER_KEY = 'cluster';
export const SERVER_PREFIX = 'server/';
export const AGENT_PREFIX = 'agent/';
export const LAST_RUN_PREFIX = 'heir/';
export const MARK_PREFIX = 'mark/';
export const TOMBSTONE_PREFIX = 'ended/';
export const GAP_KEY = 'gap';
/** Takes the place of the cluster's id in a name service that is back from an old copy. */
export const STALE = 'stale';

export const RESERVED = Uint8Array.of(0xc0);

export const isReservation = (value: Uint8Array): boolean => value.length === RESERVED.length;

/** A disk's id, and how often a server has started on it. */
export type DiskMark = [id: string, starts: number];

export interface ServerRecord {
  id: string;
  address: string;
  zone: string | null;
  /** Each with its `static version`. */
  types: [type: string, version: number][];
  /** The names of the users' strategies that it has. Release 1 writes none. */
  strategies?: string[];
  durable: boolean;
  draining: boolean;
  /** Differs in each run of the server. */
  run: string;
  /** The latest disks that it has run on, oldest first. stored-data.ts says what for. */
  disks?: DiskMark[];
  /** Set by a server that writes marks and tombstones. */
  marks?: true;
}

/** continuity.ts says what it is for. */
export interface Mark {
  /** Stays the same as long as the server has its data. */
  writer: string;
  count: number;
  /** The revision of an earlier mark, which the server has on its disk. */
  vouched: number;
}

export const LOST_NAMES =
  "The name service has lost this cluster's data, is back from an old copy, or is another cluster's. Servers keep theirs. " +
  'Bring the name service back, or stop the servers and run `darx rebuild-names`.';
