/**
 * The listening socket and its connections. darx keeps these itself and hands them to grpc-js,
 * which can neither bound strangers, nor make a client's certificate optional, nor be relied on
 * to drop a connection. A connection is a stranger until a call on it shows a good credential.
 */
import { once } from 'node:events';
import { createServer, type AddressInfo, type Server, type Socket } from 'node:net';
import { createServer as createTlsServer, type SecureContextOptions } from 'node:tls';
import { messageOf } from '../base/assert.js';
import { DarxError } from '../base/errors.js';
import type { Log } from '../base/logger.js';
import { formatAddress, type Address } from './address.js';

export interface StrangerLimits {
  /** Past this many, the oldest stranger is dropped, so that idlers cannot lock others out. */
  most: number;
  stayMs: number;
}

const STRANGER_LIMITS: StrangerLimits = { most: 512, stayMs: 10_000 };
const KEEP_ALIVE_MS = 60_000;

const LISTEN_FAILURES: Record<string, string> = {
  EADDRINUSE: 'the port is in use (EADDRINUSE). Stop what listens there, or choose another port',
  EACCES: 'this user may not use the port (EACCES). Choose one above 1023',
  EADDRNOTAVAIL: 'this machine has no such address (EADDRNOTAVAIL). Choose one of its own',
  ENOTFOUND: 'the name does not resolve (ENOTFOUND). Check it, or give an IP address',
};

export class SocketServer {
  private readonly server: Server;
  /** By the other end's address and port, as grpc-js names a call's peer. */
  private readonly sockets = new Map<string, Socket>();
  /** Oldest first. */
  private readonly strangers = new Map<Socket, NodeJS.Timeout>();

  /** `serve` gets each connection, after its TLS handshake if there is one. */
  constructor(
    tls: SecureContextOptions | undefined,
    serve: (socket: Socket) => void,
    private readonly log: Log,
    private readonly limits = STRANGER_LIMITS,
  ) {
    const tcp = { noDelay: true, keepAlive: true, keepAliveInitialDelay: KEEP_ALIVE_MS };
    // Without an authority of our own, Node would verify certificates against the public ones.
    const clients = { requestCert: tls?.ca !== undefined, rejectUnauthorized: false };
    this.server = tls
      ? createTlsServer({ ...tcp, ...tls, ...clients, ALPNProtocols: ['h2'] }, serve)
      : createServer(tcp, serve);
    this.server.on('connection', (socket) => this.track(socket));
  }

  /** Resolves with the address that was bound, or rejects with LISTEN_FAILED. */
  async open(address: Address): Promise<string> {
    try {
      await once(this.server.listen(address), 'listening');
    } catch (cause) {
      const why = LISTEN_FAILURES[(cause as NodeJS.ErrnoException).code ?? ''] ?? messageOf(cause);
      const message = `Cannot listen on ${formatAddress(address)}: ${why}.`;
      throw new DarxError('LISTEN_FAILED', message, { cause });
    }
    this.server.on('error', (error) => {
      this.log.error(`Cannot accept a connection: ${error.message}`);
    });
    return formatAddress({ ...address, port: (this.server.address() as AddressInfo).port });
  }

  /** Lets the connection from `peer` stay. Returns it, unless it is gone already. */
  admit(peer: string): Socket | undefined {
    const socket = this.sockets.get(peer);
    if (socket) this.forgetStranger(socket);
    return socket;
  }

  /** Drops all connections but `spared`, and resolves when those have closed too. */
  async close(spared: ReadonlySet<Socket>): Promise<void> {
    const closed = new Promise((resolve) => this.server.close(resolve));
    for (const socket of this.sockets.values()) if (!spared.has(socket)) socket.destroy();
    await closed;
  }

  private track(socket: Socket): void {
    const peer = `${socket.remoteAddress}:${socket.remotePort}`;
    // An older connection of this name is dead, or came by another local address. Either way,
    // a call could no longer be traced to its connection.
    this.sockets.get(peer)?.destroy();
    this.sockets.set(peer, socket);
    this.strangers.set(
      socket,
      setTimeout(() => socket.destroy(), this.limits.stayMs),
    );
    socket.once('close', () => {
      this.forgetStranger(socket);
      if (this.sockets.get(peer) === socket) this.sockets.delete(peer);
    });
    if (this.strangers.size <= this.limits.most) return;
    const oldest = this.strangers.keys().next().value as Socket;
    this.forgetStranger(oldest);
    oldest.destroy();
  }

  private forgetStranger(socket: Socket): void {
    clearTimeout(this.strangers.get(socket));
    this.strangers.delete(socket);
  }
}
