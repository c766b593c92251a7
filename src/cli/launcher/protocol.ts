/** What the launcher and a child say to each other. Secrets travel here, and not in arguments. */
import type { ErrorCode } from '../../base/errors.js';
import type { NameServerOptions } from '../../index.js';
import type { ServerSpec } from '../run-server.js';

export type Spec = (ServerSpec | NameServerOptions) & { inspectPort?: number };

export type Order =
  { kind: 'load' } | { kind: 'start'; spec: Spec } | { kind: 'stop'; handover: boolean };

export type Notice =
  | { kind: 'loaded' }
  | { kind: 'ready'; address: string; inspector?: string }
  | { kind: 'failed'; code: ErrorCode; message: string };
