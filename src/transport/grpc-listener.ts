import type { Http2Stream } from 'node:http2';
import type { Socket } from 'node:net';
import {
  Metadata,
  Server,
  ServerCredentials,
  ServerInterceptingCall,
  status,
  type ServerDuplexStream,
  type ServerInterceptor,
} from '@grpc/grpc-js';
import { DarxError } from '../base/errors.js';
import type { Log } from '../base/logger.js';
import { parseAddress } from './address.js';
import type { Credentials } from './credentials.js';
import type { Access, Listener, Pipe } from './network.js';
import type { Piece } from './pieces.js';
import { SocketServer } from './socket-server.js';
import {
  ACCESS_KEY,
  COMMON_OPTIONS,
  PIPE_METHOD,
  PROTOCOL_VERSION,
  TOKEN_KEY,
  VERSION_KEY,
  WINDOW_BYTES,
  versionMismatch,
} from './protocol.js';
import { addStandardServices } from './standard-services.js';
import { StreamPipe } from './stream-pipe.js';

type PipeCall = ServerDuplexStream<Piece, Piece>;
type Caller = Pick<PipeCall, 'getPeer' | 'getAuthContext'>;
type Refusal = { code: status; details: string };

/** A pipe takes one. The others are for tools that check health or reflect. */
const STREAMS_PER_CONNECTION = 8;
/** Strangers must not be able to fill the log. */
const WARN_EVERY_MS = 10_000;

/** Serves gRPC on a port. No call's message is read before its credential is checked. */
export class GrpcListener implements Listener {
  address = '';
  private readonly server: Server;
  private readonly socketServer: SocketServer;
  private readonly pipes = new Map<Socket, StreamPipe>();
  private warnedAt = -Infinity;
  private closing?: Promise<void>;

  constructor(
    private readonly credentials: Credentials,
    private readonly log: Log,
    private readonly accept: (pipe: Pipe, access: Access) => void,
  ) {
    this.server = new Server({
      ...COMMON_OPTIONS,
      'grpc.max_concurrent_streams': STREAMS_PER_CONNECTION,
      interceptors: [this.guard],
    });
    this.server.addService({ pipe: PIPE_METHOD }, { pipe: (call: PipeCall) => this.serve(call) });
    addStandardServices(this.server);
    // The port does the TLS.
    const injector = this.server.createConnectionInjector(ServerCredentials.createInsecure());
    this.socketServer = new SocketServer(credentials.tls?.options, injector.injectConnection, log);
  }

  async open(text: string): Promise<void> {
    const address = parseAddress(text);
    this.credentials.checkListening(address);
    this.address = await this.socketServer.open(address);
  }

  close(): Promise<void> {
    return (this.closing ??= this.shutDown());
  }

  private async shutDown(): Promise<void> {
    const error = new DarxError('UNAVAILABLE', `${this.address} has stopped listening.`);
    for (const pipe of this.pipes.values()) pipe.closeWith(error);
    await this.socketServer.close(new Set(this.pipes.keys()));
    this.server.forceShutdown();
  }

  /** An interceptor costs by the message, so a pipe goes without, and `serve` checks it. */
  private readonly guard: ServerInterceptor = (method, call) => {
    if (method.path === PIPE_METHOD.path) return call as ServerInterceptingCall;
    return new ServerInterceptingCall(call, {
      start: (next) =>
        next({
          onReceiveMetadata: (metadata, proceed) => {
            const refusal = this.authenticate(call, metadata, 'client');
            if (refusal) return call.sendStatus(refusal);
            this.socketServer.admit(call.getPeer());
            proceed(metadata);
          },
        }),
    });
  };

  private serve(call: PipeCall): void {
    const peer = call.getPeer();
    const access = call.metadata.get(ACCESS_KEY)[0] === 'server' ? 'server' : 'client';
    const refusal = this.authenticate(call, call.metadata, access) ?? checkVersion(call.metadata);
    if (refusal) {
      call.emit('error', refusal);
      return;
    }
    const socket = this.socketServer.admit(peer);
    if (!socket || socket.destroyed || this.closing || this.pipes.has(socket)) {
      const details = 'this connection takes no further pipe';
      call.emit('error', { code: status.UNAVAILABLE, details });
      return;
    }

    const pipe = new StreamPipe(call, peer, () => socket.destroy());
    const lost = () => new DarxError('UNAVAILABLE', `Lost the connection to ${peer}.`);
    this.pipes.set(socket, pipe);
    // The dialer drops the connection once it has read all. To drop it sooner could lose frames.
    call.on('end', () => pipe.closeWith(lost()));
    call.on('cancelled', () => pipe.closeWith(lost()));
    socket.once('close', () => {
      this.pipes.delete(socket);
      pipe.break(lost());
    });
    const greeting = new Metadata();
    greeting.set(VERSION_KEY, PROTOCOL_VERSION);
    call.sendMetadata(greeting);
    widenWindow(call);
    this.accept(pipe, access);
  }

  private authenticate(caller: Caller, metadata: Metadata, access: Access): Refusal | undefined {
    const details = this.credentials.refusal(access, {
      token: /^Bearer (.+)$/i.exec(String(metadata.get(TOKEN_KEY)[0]))?.[1],
      certificate: caller.getAuthContext().sslPeerCertificate?.raw,
    });
    if (details === undefined) return undefined;
    if (performance.now() - this.warnedAt >= WARN_EVERY_MS) {
      this.warnedAt = performance.now();
      this.log.warn(`Refused ${caller.getPeer()} a ${access}'s access, telling it: ${details}.`);
    }
    return { code: status.UNAUTHENTICATED, details };
  }
}

function checkVersion(metadata: Metadata): Refusal | undefined {
  const [version] = metadata.get(VERSION_KEY);
  if (version === PROTOCOL_VERSION) return undefined;
  return { code: status.FAILED_PRECONDITION, details: versionMismatch(version, PROTOCOL_VERSION) };
}

/**
 * grpc-js has no option for a server's window, so this reaches for its HTTP/2 session. Should that
 * move, pipes are only slower. Strangers keep the small window.
 */
function widenWindow(call: PipeCall): void {
  const session = (call as { call?: { stream?: Http2Stream } }).call?.stream?.session;
  if (!session || session.destroyed) return;
  session.settings({ initialWindowSize: WINDOW_BYTES });
  session.setLocalWindowSize(WINDOW_BYTES);
}
