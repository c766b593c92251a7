/** What tells one run of a server from all others. */
export interface Identity {
  id: string;
  cluster: string;
  run: string;
}

/**
 * A second thread of a server's process. While the event loop is blocked it tells the other servers
 * that the process lives, which no heartbeat can. src/membership/vouching.ts is what it runs.
 */
export interface Voucher {
  /** For how long it has seen the event loop blocked, in all. */
  readonly blockedMs: number;
  /** Whether a debugger may hold the event loop, for as long as it likes. */
  readonly debugged: boolean;
  /** Comes before `meet`. */
  start(identity: Identity): void;
  /** Has it keep a link to this run of a peer. */
  meet(id: string, address: string, run: string): void;
  forget(id: string): void;
  /** A handler has the event loop, until `leave`. Called for every turn, so it must be cheap. */
  enter(agent: string, handler: string): void;
  leave(): void;
  close(): void;
}
