/**
 * What a process presents, and whom it lets in. For each access there is one rule: if a token is
 * set for it, that token is required; otherwise, if there is an authority, its certificate is. A
 * server's credential also grants a client's access, and never the other way round.
 */
import { X509Certificate } from 'node:crypto';
import { createSecureContext, type SecureContext, type SecureContextOptions } from 'node:tls';
import { messageOf } from '../base/assert.js';
import { checkKeys } from '../base/check.js';
import { DarxError } from '../base/errors.js';
import { formatAddress, isLoopback, type Address } from './address.js';
import { localServerToken } from './local-secret.js';
import type { Access } from './network.js';
import type { SecurityOptions, TlsOptions } from './security.js';
import { sameToken } from './token.js';

/** What the other end has shown. */
export interface Presented {
  token: string | undefined;
  /** In DER, and only if TLS has verified it against the authority. */
  certificate: Buffer | undefined;
}

/** Extended key usages. Only `serverAuth` tells a server's certificate from a client's. */
export const SERVER_AUTH = '1.3.6.1.5.5.7.3.1';
export const CLIENT_AUTH = '1.3.6.1.5.5.7.3.2';

/** What an HTTP header carries unchanged. */
const TOKEN = /^[!-~]([ -~]{0,4094}[!-~])?$/;
const PEM_PARTS = ['ca', 'cert', 'key'] as const;

export class Credentials {
  /** Absent in plaintext. */
  readonly tls?: { options: SecureContextOptions; context: SecureContext };
  private readonly certificate?: X509Certificate;
  /** Whether clients are restricted, while no option says how a server differs from them. */
  private readonly needsLocalSecret: boolean;
  private localToken?: string;

  /** Throws INVALID_ARGUMENT for options that cannot work. */
  constructor(private readonly security: SecurityOptions) {
    const { token, serverToken, tls } = security;
    checkToken('token', token);
    checkToken('server token', serverToken);
    if (token !== undefined && token === serverToken) {
      throw invalid(
        'The server token equals the token, so any client could pose as a server. Choose another.',
      );
    }
    if (tls !== undefined) {
      this.tls = loadTls(checkKeys('TLS options', tls, PEM_PARTS));
      if (tls.cert !== undefined) this.certificate = new X509Certificate(tls.cert);
    }
    const certified = tls?.ca !== undefined && allows(this.certificate, CLIENT_AUTH);
    this.needsLocalSecret = this.restrictsClients && serverToken === undefined && !certified;
  }

  /** Throws INVALID_ARGUMENT unless it is safe, or expressly wanted, to listen at `address`. */
  checkListening(address: Address): void {
    const refuse = (why: string) => invalid(`Will not listen on ${formatAddress(address)}: ${why}`);
    if (this.tls && !allows(this.certificate, SERVER_AUTH)) {
      throw refuse(
        "TLS needs a server's certificate and key (--tls-cert, --tls-key), not a client's. " +
          '`darx certs` makes them.',
      );
    }
    if (isLoopback(address.host)) {
      // The getter finds the local secret, so a fault there fails the start and not a later call.
      void this.serverToken;
      return;
    }
    if (this.security.insecure !== true && !(this.tls && this.restrictsClients)) {
      throw refuse(
        'beyond loopback, darx needs TLS and a token or client certificates. Make certificates ' +
          'with `darx certs` and pass --tls-ca, --tls-cert and --tls-key, or pass --insecure.',
      );
    }
    if (this.needsLocalSecret) {
      throw refuse(
        'servers need a credential that clients lack. Give each a server token ' +
          '(--server-token-file or DARX_SERVER_TOKEN), or the authority and server certificate ' +
          'of `darx certs` (--tls-ca, --tls-cert, --tls-key).',
      );
    }
  }

  /** The token to present at `host`. What comes from the local secret stays on this machine. */
  tokenFor(access: Access, host: string): string | undefined {
    const { token, serverToken } = this.security;
    if (access === 'client') return token ?? serverToken;
    return isLoopback(host) ? this.serverToken : serverToken;
  }

  /** Why `presented` does not grant `access`, or undefined if it does. */
  refusal(access: Access, presented: Presented): string | undefined {
    if (access === 'client') return this.clientRefusal(presented);
    if (this.isServer(presented) || !(this.restrictsClients || this.serverToken)) return undefined;
    return this.serverToken === undefined
      ? "it requires a server's certificate from its authority (--tls-cert, --tls-key)"
      : 'it requires its server token (--server-token-file or DARX_SERVER_TOKEN)';
  }

  private clientRefusal(presented: Presented): string | undefined {
    const { token } = this.security;
    if (!this.restrictsClients) return undefined;
    if (token === undefined) {
      if (presented.certificate || this.isServer(presented)) return undefined;
      return 'it requires a certificate from its authority (--tls-cert, --tls-key)';
    }
    if (presented.token === undefined) {
      if (this.isServer(presented)) return undefined;
      return 'it requires a token (--token-file or DARX_TOKEN)';
    }
    if (sameToken(presented.token, token) || this.isServerToken(presented.token)) return undefined;
    return 'the token is wrong (--token-file or DARX_TOKEN)';
  }

  private isServer({ token, certificate }: Presented): boolean {
    if (this.serverToken !== undefined) return token !== undefined && this.isServerToken(token);
    if (!certificate) return false;
    // Whoever holds this server's own key is a server, whatever its certificate lists.
    if (this.certificate?.raw.equals(certificate)) return true;
    return usagesOf(new X509Certificate(certificate))?.includes(SERVER_AUTH) ?? false;
  }

  private isServerToken(token: string): boolean {
    return this.serverToken !== undefined && sameToken(token, this.serverToken);
  }

  private get restrictsClients(): boolean {
    return this.security.token !== undefined || this.security.tls?.ca !== undefined;
  }

  /** Found on first use, so that a client never touches the local secret. */
  private get serverToken(): string | undefined {
    if (!this.needsLocalSecret) return this.security.serverToken;
    return (this.localToken ??= localServerToken(this.security.token ?? ''));
  }
}

function invalid(message: string, cause?: unknown): DarxError {
  return new DarxError('INVALID_ARGUMENT', message, { cause });
}

function checkToken(what: string, token: unknown): void {
  if (token === undefined || (typeof token === 'string' && TOKEN.test(token))) return;
  throw invalid(
    `The ${what} must be 1 to 4096 printable ASCII characters, with no space or line break at ` +
      'either end. `openssl rand -hex 32` makes a good one.',
  );
}

function loadTls(tls: TlsOptions): NonNullable<Credentials['tls']> {
  if ((tls.cert === undefined) !== (tls.key === undefined)) {
    throw invalid('A TLS certificate and its key go together. Give both (--tls-cert, --tls-key).');
  }
  const options: SecureContextOptions = { minVersion: 'TLSv1.2' };
  for (const part of PEM_PARTS) {
    if (tls[part] === undefined) continue;
    // Node would pass over an authority that is no PEM, and take an empty one for the public ones.
    const given = tls[part];
    const pem = Buffer.from(typeof given === 'string' || given instanceof Uint8Array ? given : '');
    if (!pem.includes(part === 'key' ? 'PRIVATE KEY-----' : 'CERTIFICATE-----')) {
      const kind = part === 'key' ? 'private key' : 'certificate';
      throw invalid(`tls.${part} holds no ${kind}. Give the text of a PEM file, not its path.`);
    }
    options[part] = pem;
  }
  try {
    return { options, context: createSecureContext(options) };
  } catch (cause) {
    throw invalid(
      `Cannot use the TLS certificate and key: ${messageOf(cause)}. ` +
        'Give a certificate with its own, unencrypted key.',
      cause,
    );
  }
}

/** Node calls the extended key usages `keyUsage`, and leaves it undefined if none is listed. */
function usagesOf(certificate: X509Certificate): readonly string[] | undefined {
  return certificate.keyUsage;
}

/** TLS lets a certificate that lists no usage serve any. */
function allows(certificate: X509Certificate | undefined, usage: string): boolean {
  return certificate !== undefined && (usagesOf(certificate)?.includes(usage) ?? true);
}
