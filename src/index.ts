/** The public API of `darx`. Whatever is exported here is promised for good. */
export * from './api.js';

export { DarxServer, type DarxServerOptions } from './darx-server.js';
export type { EtcdOptions } from './naming/etcd-options.js';
export { NameServer, type NameServerOptions } from './naming/name-server.js';
export type {
  AdaptiveAgent,
  AdaptiveCluster,
  AdaptiveDecision,
  AdaptiveOptions,
  AdaptivePolicy,
} from './server/adaptation/options.js';
export type { SecurityOptions, TlsOptions } from './transport/security.js';

import { keepNames } from './class-names.js';
import { DarxServer } from './darx-server.js';
import { NameServer } from './naming/name-server.js';

keepNames({ DarxServer, NameServer });
