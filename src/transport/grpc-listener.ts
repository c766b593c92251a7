import type { Http2Server, Http2Session, Http2Stream, Settings } from 'node:http2';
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
import { OpenRequests, RPC_LIMITS, trailersOf } from './open-requests.js';
import { PIECE_BYTES, type Piece } from './pieces.js';
import { addService, type Service } from './services.js';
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

/** Until a call other than a pipe shows a good credential. */
const STREAMS_PER_CONNECTION = 8;
/** Strangers must not be able to fill the log. */
const WARN_EVERY_MS = 10_000;
const LONGEST_DEADLINE_S = 24 * 86_400;

/** Serves gRPC on a port. No call's message is read before its credential is checked. */
export class GrpcListener implements Listener {
  address = '';
  private readonly server: Server;
  private readonly socketServer: SocketServer;
  private readonly pipes = new Map<Socket, StreamPipe>();
  private readonly requests = new OpenRequests();
  private readonly widened = new WeakSet<Http2Session>();
  private warnedAt = -Infinity;
  private closing?: Promise<void>;

  constructor(
    private readonly credentials: Credentials,
    private readonly log: Log,
    private readonly accept: (pipe: Pipe, access: Access) => void,
    services: readonly Service[],
  ) {
    this.server = new Server({
      ...COMMON_OPTIONS,
      'grpc.max_concurrent_streams': STREAMS_PER_CONNECTION,
      'grpc.max_receive_message_length': RPC_LIMITS.requestBytes,
      interceptors: [this.guard],
    });
    const pipe = { ...PIPE_METHOD, requestDeserialize: readPiece };
    this.server.addService({ pipe }, { pipe: (call: PipeCall) => this.serve(call) });
    for (const service of services) addService(this.server, service);
    addStandardServices(this.server, services);
    // The port does the TLS.
    const injector = this.server.createConnectionInjector(ServerCredentials.createInsecure());
    capDeadlines(this.server);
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
    let count: ((message: unknown) => void) | undefined;
    return new ServerInterceptingCall(call, {
      start: (next) =>
        next({
          onReceiveMetadata: (metadata, proceed) => {
            const refusal = this.authenticate(call, metadata, 'client');
            if (refusal) {
              const trailers = trailersOf('UNAUTHENTICATED', 'not-handled');
              return call.sendStatus({ ...refusal, metadata: trailers });
            }
            this.socketServer.admit(call.getPeer());
            const stream = streamOf(call);
            this.widen(stream, { maxConcurrentStreams: RPC_LIMITS.perConnection });
            count = stream && this.requests.watch(stream, (why) => call.sendStatus(why));
            proceed(metadata);
          },
          onReceiveMessage: (message, proceed) => {
            count?.(message);
            proceed(message);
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
    this.widen(streamOf((call as { call?: object }).call));
    this.accept(pipe, access);
  }

  /** Strangers keep the small window, and few streams. */
  private widen(stream: Http2Stream | undefined, settings?: Settings): void {
    const session = stream?.session;
    if (!session || session.destroyed || this.widened.has(session)) return;
    this.widened.add(session);
    session.settings({ initialWindowSize: WINDOW_BYTES, ...settings });
    session.setLocalWindowSize(WINDOW_BYTES);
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

/** grpc-js has one limit for all of a server's methods, and that of a piece is lower. */
function readPiece(bytes: Buffer): Piece {
  if (bytes.length > PIECE_BYTES) throw new DarxError('PROTOCOL', 'A piece is too large.');
  return PIPE_METHOD.requestDeserialize(bytes);
}

/** grpc-js keeps a timeout in 32 bits, so a longer one would end its call at once, or at any time. */
function capDeadlines(server: Server): void {
  const { http2Servers } = server as unknown as { http2Servers: Map<Http2Server, unknown> };
  for (const http2Server of http2Servers.keys()) {
    http2Server.prependListener('stream', (_, headers) => {
      // In eight digits, the smaller units cannot say that much.
      const [, count, unit] = /^(\d+)([HMS])$/.exec(String(headers['grpc-timeout'])) ?? [];
      const seconds = Number(count) * (unit === 'H' ? 3600 : unit === 'M' ? 60 : 1);
      if (seconds > LONGEST_DEADLINE_S) headers['grpc-timeout'] = `${LONGEST_DEADLINE_S}S`;
    });
  }
}

/** grpc-js gives no way to a connection's settings, nor to a request that is still arriving. */
function streamOf(call: object | undefined): Http2Stream | undefined {
  return (call as { stream?: Http2Stream } | undefined)?.stream;
}
