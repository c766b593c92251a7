import type { TlsOptions } from '../transport/security.js';

/** How a server reaches etcd, beyond the addresses in its `etcd://` URL. */
export interface EtcdOptions {
  /**
   * All keys lie under `<prefix>/`, so that clusters can share one etcd. The default is the URL's
   * path, or else `/darx`.
   */
  prefix?: string;
  /** An etcd user who may read and write under the prefix. It needs `password`. */
  username?: string;
  password?: string;
  /** Turns TLS on. Without `ca`, Node's default authorities are trusted. */
  tls?: TlsOptions;
}
