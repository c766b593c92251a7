/** A moment in a server's work at which `crashAt` can kill it. docs/testing.md describes each. */
export type CrashPoint =
  | 'before-handler'
  | 'after-handler'
  | 'partial-replication'
  | 'before-reply'
  | 'mid-takeover'
  | 'mid-transfer';

/** @internal How a test watches a server. The server does the same with or without one. */
export interface TestHooks {
  at?(point: CrashPoint, agent: string): void;
  committed?(agent: string, gid: string, epoch: number, index: number): void;
}
