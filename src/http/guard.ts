/**
 * Who may use the HTTP routes.
 *
 * Loopback alone does not keep strangers out, since any site can make the user's browser send
 * requests there. Such a request gives itself away: it names the other site as its `Origin`, or, if
 * that site has pointed its own DNS name at us, names that as its `Host`. Credentials travel in a
 * header and never in a cookie, so a browser adds none by itself.
 */
import { X509Certificate } from 'node:crypto';
import type { IncomingMessage } from 'node:http';
import { TLSSocket } from 'node:tls';
import { DarxError } from '../base/errors.js';
import { isLoopback, parseAddress } from '../transport/address.js';
import type { SecurityOptions } from '../transport/security.js';
import { sameToken } from '../transport/token.js';
import { HttpError } from './failure.js';

/** Where to serve HTTP, and to whom. */
export interface HttpOptions extends Omit<SecurityOptions, 'serverToken'> {
  /** `HOST:PORT`. Port 0 takes a free one. */
  listen: string;
  /** Names under which the address is reached, besides its own and those in its certificate. */
  allowedHosts?: string[];
}

export class Guard {
  /** Whether to serve HTTPS. */
  readonly secure: boolean;
  /** Whether a client certificate from `tls.ca` counts as a credential. */
  readonly takesCertificates: boolean;
  private readonly token: string | undefined;
  private readonly hosts: Set<string | undefined>;
  private readonly certificate: X509Certificate | undefined;

  constructor({ listen, token, tls, insecure, allowedHosts = [] }: HttpOptions) {
    const { host } = parseAddress(listen);
    const refuse = (reason: string) =>
      new DarxError('INVALID_ARGUMENT', `Cannot serve HTTP on ${listen}: ${reason}`);
    if (token === '') throw refuse('the token is empty. Give a long random one, or none.');
    if (!tls?.cert !== !tls?.key) throw refuse('TLS needs both --tls-cert and --tls-key.');
    this.token = token;
    this.secure = Boolean(tls?.cert);
    this.takesCertificates = this.secure && Boolean(tls?.ca);
    const protectedEnough = this.secure && (token !== undefined || this.takesCertificates);
    if (!isLoopback(host) && !protectedEnough && !insecure) {
      throw refuse(
        'beyond loopback it needs TLS (--tls-cert, --tls-key) and credentials (--token-file, or ' +
          '--tls-ca for client certificates). On a network that you trust, pass --insecure.',
      );
    }
    this.hosts = new Set([host, 'localhost', '127.0.0.1', '::1', ...allowedHosts].map(hostName));
    this.hosts.delete(undefined);
    this.certificate = tls?.cert ? new X509Certificate(tls.cert) : undefined;
  }

  /** Refuses what another site made a browser send, but for following a link. */
  checkOrigin(request: IncomingMessage, isPage: boolean): void {
    const { host = '', origin, 'sec-fetch-site': site = 'none' } = request.headers;
    if (!this.knows(hostName(host), request)) {
      throw new HttpError(
        'FORBIDDEN',
        `The host ${JSON.stringify(host)} is not a known name of this address. If it is yours, add it to the allowed hosts.`,
      );
    }
    // Either scheme is ours, since a proxy in front may end TLS.
    const own = [`http://${host.toLowerCase()}`, `https://${host.toLowerCase()}`];
    const link = isPage && request.headers['sec-fetch-mode'] === 'navigate';
    const foreign = site !== 'none' && site !== 'same-origin' && !link;
    if (foreign || (origin !== undefined && !own.includes(origin))) {
      throw new HttpError(
        'FORBIDDEN',
        'Requests from pages of other origins are refused. Call from your own back end.',
      );
    }
  }

  checkCredentials({ headers, socket }: IncomingMessage): void {
    if (this.token === undefined && !this.takesCertificates) return;
    if (this.takesCertificates && socket instanceof TLSSocket && socket.authorized) return;
    const given = /^Bearer +(.+)$/i.exec(headers.authorization ?? '')?.[1];
    if (this.token !== undefined && given !== undefined && sameToken(given, this.token)) return;
    throw new DarxError(
      'UNAUTHENTICATED',
      this.token === undefined
        ? "This address needs a client certificate from the cluster's authority."
        : 'The token is missing or wrong. Send it as "Authorization: Bearer TOKEN".',
    );
  }

  private knows(name: string | undefined, { socket }: IncomingMessage): boolean {
    if (name === undefined) return false;
    return (
      this.hosts.has(name) ||
      name === hostName(socket.localAddress?.replace(/^::ffff:/, '') ?? '') ||
      this.certificate?.checkHost(name) !== undefined
    );
  }
}

/** A host as a URL spells it, without its port. `undefined` if the text is no host. */
function hostName(text: string): string | undefined {
  if (!/^[\w.:[\]-]+$/.test(text)) return undefined;
  const url = [`http://${text}`, `http://[${text}]`].find((one) => URL.canParse(one));
  return url && new URL(url).hostname;
}
