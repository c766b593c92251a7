import { join } from 'node:path';
import type { ErrorCode } from '../../base/errors.js';
import type { ConditionsData } from '../faults/conditions.js';
import type { Launch } from './backend.js';

export interface ChildLaunch {
  launch: Launch;
  data: string;
  /** The folder in which children claim traps. */
  claims: string;
}

/** What the cluster asks of a child process. Each order is answered. */
export type Order =
  | { op: 'start'; start: ChildLaunch }
  | { op: 'heed'; conditions: ConditionsData }
  | { op: 'busy'; ms: number }
  | { op: 'succumb' }
  | { op: 'inspect'; agent: string; withState: boolean }
  | { op: 'break'; one: string; other: string | undefined };

/** What a child says: the answer to the order of that serial, or why it is about to exit. */
export type Notice =
  { answers: number; result: unknown } | { failure: { code: ErrorCode; message: string } };

/** Whoever creates this file springs the trap, and writes its pid there. */
export function claimFile(claims: string, trap: number): string {
  return join(claims, `trap-${trap}`);
}
