/** How far a backup or a restore has come. */
export interface BackupProgress {
  /** Agents that are done, out of `total`, which may change as a backup reaches further shards. */
  agents: number;
  total: number;
  /** Written or sent so far. */
  bytes: number;
}

/** Options of `backup` and `restore`. */
export interface BackupOptions {
  /** The names of the agents to take. A shard's name stands for all its agents. The default is all. */
  agents?: readonly string[];
  onProgress?: (progress: BackupProgress) => void;
  /** Ends the work with ABORTED. */
  signal?: AbortSignal;
}

/** What `backup` wrote. */
export interface BackupResult {
  /** The names of the agents that have groups of their own, or that were asked for by name. */
  agents: string[];
  /** How many other keyed agents the file has, if any. */
  keyed?: number;
  bytes: number;
}

/** What `restore` did, by the agents' names. */
export interface RestoreResult {
  restored: string[];
  /** Left as they are, since an agent of that name exists. */
  skipped: string[];
  /** Keyed agents are only counted, unless they are promoted or were asked for by name. */
  keyed?: { restored: number; skipped: number };
}
