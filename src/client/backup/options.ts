/** How far a backup or a restore has come. */
export interface BackupProgress {
  /** Agents that are done, out of `total`. */
  agents: number;
  total: number;
  /** Written or sent so far. */
  bytes: number;
}

/** Options of `backup` and `restore`. */
export interface BackupOptions {
  /** The names of the agents to take. The default is all. */
  agents?: readonly string[];
  onProgress?: (progress: BackupProgress) => void;
  /** Ends the work with ABORTED. */
  signal?: AbortSignal;
}

/** What `backup` wrote. */
export interface BackupResult {
  /** The names of the agents in the file. */
  agents: string[];
  bytes: number;
}

/** What `restore` did, by the agents' names. */
export interface RestoreResult {
  restored: string[];
  /** Left as they are, since an agent of that name exists. */
  skipped: string[];
}
