/** PEM text, as a string or as bytes. */
export interface TlsOptions {
  /** The authority that the other end's certificate must come from. */
  ca?: string | Uint8Array;
  cert?: string | Uint8Array;
  key?: string | Uint8Array;
}

/** Credentials of a client, a server or the name server. docs/security.md explains them. */
export interface SecurityOptions {
  /** What clients present. It never grants a server's access. */
  token?: string;
  /** What servers present to each other and to the name server, in place of a certificate. */
  serverToken?: string;
  tls?: TlsOptions;
  /** Allows listening beyond loopback without TLS and credentials. */
  insecure?: boolean;
}
