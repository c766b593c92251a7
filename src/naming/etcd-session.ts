/**
 * One connection to one member of etcd, for as long as that member is of use. A member that is
 * frozen or cut off from the others raises no error, and a request that it passed to a leader that
 * then died is never answered. So a session keeps asking for a linearizable read, which only a
 * member in touch with a majority can answer, and ends when the answers stop or the term changes.
 */
import { isIP } from 'node:net';
import { checkServerIdentity, type SecureContext } from 'node:tls';
import { ChannelCredentials, Client, Metadata, status, type ServiceError } from '@grpc/grpc-js';
import type { Env } from '../base/env.js';
import { DarxError, type ErrorCode } from '../base/errors.js';
import { Scope } from '../base/scope.js';
import { type Address, formatAddress } from '../transport/address.js';
import {
  AUTHENTICATE,
  type Header,
  MEMBER_LIST,
  type Method,
  RANGE,
  toNumber,
  WATCH,
  type WatchRequest,
  type WatchResponse,
} from './etcd-protocol.js';

export interface SessionOptions {
  tls: SecureContext | undefined;
  login: { name: string; password: string } | undefined;
  /** A key that this user may read. */
  probeKey: Buffer;
}

// Waits count timer ticks, not time, so that a stall of this process cannot use them up.
const TICK_MS = 250;
const LEAST_PATIENCE_TICKS = 5;
const MOST_PATIENCE_TICKS = 20;
/** A slow etcd is given this many times what its last answer took. */
const PATIENCE_MARGIN = 4;
/** As long as etcd itself waits for a proposal. */
const REQUEST_MS = 7000;
/** Holds the answer to a whole batch that reads records of the largest size. */
const RESPONSE_BYTES = 128 * 1024 * 1024;

/** etcd derives ids from peer URLs, so every etcd that first started with its defaults has this one. */
const DEFAULT_CLUSTER_ID = 'cdf818194e3a8c32';

const OPEN_TO_ALL = /authentication is not enabled/;
const OVER_LIMIT = /too many operations|too large|larger than max/;
const FULL = /database space exceeded/;
/** etcd checks the token before it does anything, so such a request may be sent again. */
const STALE_TOKEN = /invalid auth token|revision of auth store is old/;
const MOST_LOGINS_PER_CALL = 3;
/** Errors that are about one request. Any other ends a session. */
const REFUSALS = [
  OPEN_TO_ALL,
  OVER_LIMIT,
  FULL,
  STALE_TOKEN,
  /required revision|too many requests/,
];

/** Whether etcd has reached its quota. It then takes only reads and removals. */
export function isFull(error: unknown): error is DarxError {
  return error instanceof DarxError && FULL.test(error.message);
}

export class EtcdSession {
  /** Why the session ended, once it has. */
  ended: DarxError | undefined;
  onEnd: ((error: DarxError) => void) | undefined;
  readonly address: string;
  /** What tells the member's cluster from others, once the session is open. */
  cluster = '';
  private clusterId = '';
  private readonly client: Client;
  private readonly clock: Scope;
  /** Replaced by each login. */
  private metadata = newMetadata();
  private renewal: Promise<void> | undefined;
  private readonly calls = new Set<{ cancel(): void }>();
  private term = 0;
  private loginSkipped = false;
  private probing = false;
  private silentTicks = 0;
  private patienceTicks = MOST_PATIENCE_TICKS;

  constructor(
    env: Env,
    member: Address,
    private readonly options: SessionOptions,
  ) {
    this.address = formatAddress(member);
    this.clock = new Scope(env.clock);
    this.client = newClient(member, options.tls);
  }

  /** Resolves once the member has shown that it can serve. If not, the session has ended. */
  async open(): Promise<void> {
    try {
      this.probing = true;
      this.clock.after(TICK_MS, this.tick);
      await this.logIn();
      await this.probe();
      this.cluster = await this.identify();
      // The first answer may have waited for an election, and says little about the next.
      this.patienceTicks = Math.min(this.patienceTicks, 2 * LEAST_PATIENCE_TICKS);
    } catch (error) {
      this.end(error as DarxError);
      throw error;
    }
  }

  /** Rejects with a DarxError. Unless etcd only refused this one request, the session has ended. */
  async call<Request, Response extends { header: Header }>(
    method: Method<Request, Response>,
    request: Request,
  ): Promise<Response> {
    for (let logins = 0; ; logins++) {
      const { metadata } = this;
      try {
        return await this.callOnce(method, request, metadata);
      } catch (error) {
        if (this.ended || !STALE_TOKEN.test((error as DarxError).message)) throw error;
        if (logins === MOST_LOGINS_PER_CALL) this.end(error as DarxError);
        // All calls that were sent with one token share one login.
        if (metadata === this.metadata)
          await (this.renewal ??= this.logIn().finally(() => (this.renewal = undefined)));
      }
    }
  }

  private callOnce<Request, Response extends { header: Header }>(
    { path, serialize, deserialize }: Method<Request, Response>,
    request: Request,
    metadata: Metadata,
  ): Promise<Response> {
    return new Promise((resolve, reject) => {
      if (this.ended) return reject(this.ended);
      const answered = (error: ServiceError | null, response?: Response): void => {
        this.calls.delete(call);
        if (error) return reject(this.fail(error));
        const cluster = response!.header.clusterId.toString(16);
        // gRPC connects again by itself, and another etcd may have taken the address.
        if (cluster !== (this.clusterId ||= cluster)) {
          this.end(this.error('it has become a member of another cluster'));
          return reject(this.ended);
        }
        resolve(response!);
        this.hear(response!.header);
      };
      const limit = { deadline: Date.now() + REQUEST_MS };
      const call = this.client.makeUnaryRequest(
        path,
        serialize,
        deserialize,
        request,
        metadata,
        limit,
        answered,
      );
      this.calls.add(call);
    });
  }

  /** Lasts until it is cancelled or the session ends. If it breaks, the session ends. */
  watch(request: WatchRequest, listener: (response: WatchResponse) => void): { cancel(): void } {
    const { path, serialize, deserialize } = WATCH;
    const stream = this.client.makeBidiStreamRequest(path, serialize, deserialize, this.metadata);
    const live = (): boolean => this.calls.has(stream);
    this.calls.add(stream);
    stream.on('data', (response: WatchResponse) => live() && listener(response));
    stream.on('error', (error: ServiceError) => live() && this.end(this.fail(error)));
    stream.on('end', () => live() && this.end(this.error('it ended the watch')));
    stream.write(request);
    return { cancel: () => void (this.calls.delete(stream) && stream.cancel()) };
  }

  end(error: DarxError): void {
    if (this.ended) return;
    this.ended = error;
    this.clock.close();
    const calls = [...this.calls];
    this.calls.clear();
    for (const call of calls) call.cancel();
    this.client.close();
    this.onEnd?.(error);
  }

  /** An error that names this member. */
  error(why: string, code: ErrorCode = 'UNAVAILABLE', cause?: unknown): DarxError {
    return new DarxError(code, `Cannot use etcd at ${this.address}: ${why}.`, { cause });
  }

  private async logIn(): Promise<void> {
    if (!this.options.login) return;
    try {
      // Without the old token, for which etcd would refuse the login too.
      const { token } = await this.callOnce(AUTHENTICATE, this.options.login, newMetadata());
      this.metadata = newMetadata(token);
    } catch (error) {
      // Servers can be given their credentials before etcd starts to ask for them.
      if (!OPEN_TO_ALL.test((error as DarxError).message)) throw error;
      this.loginSkipped = true;
      this.metadata = newMetadata();
    }
  }

  private async identify(): Promise<string> {
    if (this.clusterId !== DEFAULT_CLUSTER_ID) return this.clusterId;
    const { header, members } = await this.call(MEMBER_LIST, {});
    const [only] = members;
    if (members.length > 1 || only?.ID.toString(16) !== header.memberId.toString(16))
      return this.clusterId;
    return `${this.clusterId} (${only.name} alone, at ${only.clientURLs.join(' and ')})`;
  }

  private async probe(): Promise<void> {
    const start = this.clock.monotonic();
    this.probing = true;
    await this.call(RANGE, { key: this.options.probeKey });
    this.probing = false;
    const ticks = (PATIENCE_MARGIN * (this.clock.monotonic() - start)) / TICK_MS;
    this.patienceTicks = Math.min(MOST_PATIENCE_TICKS, Math.max(LEAST_PATIENCE_TICKS, ticks));
  }

  private readonly tick = (): void => {
    this.clock.after(TICK_MS, this.tick);
    if (!this.probing) this.probe().catch((error: DarxError) => this.end(error));
    else if (++this.silentTicks >= this.patienceTicks) this.end(this.error('it does not answer'));
  };

  private hear(header: Header): void {
    const term = toNumber(header.raftTerm);
    this.silentTicks = 0;
    if (this.term === 0) this.term = term;
    else if (term > this.term) this.end(this.error('its leader has changed'));
  }

  private fail(cause: ServiceError): DarxError {
    if (this.ended) return this.ended;
    const [code, why] = explain(cause, this.loginSkipped);
    const error = this.error(why, code, cause);
    if (!REFUSALS.some((refusal) => refusal.test(why))) this.end(error);
    return error;
  }
}

function newMetadata(token?: string): Metadata {
  // A member that knows it has no leader then refuses, where it would otherwise wait.
  return Metadata.fromHttp2Headers({ hasleader: 'true', ...(token && { token }) });
}

function explain({ code, details }: ServiceError, loginSkipped: boolean): [ErrorCode, string] {
  const why = (/Last error: (?:Error: )?(.*)/.exec(details)?.[1] ?? details)
    .replace(/\.? Resolution note:.*| \(\d{4}-.*/g, '')
    .trim();
  // etcd has started to ask for credentials since this session began. The next one logs in.
  if (loginSkipped && /user name is empty|permission denied/.test(why)) return ['UNAVAILABLE', why];
  if (/authentication failed|user name is empty|permission denied/.test(why)) {
    const advice = 'Give the name and password of a user who may read and write under the prefix';
    return ['UNAUTHENTICATED', `${why}. ${advice}`];
  }
  if (/certificate|wrong version number/i.test(why)) {
    return ['UNAUTHENTICATED', `${why}. Check the TLS options for etcd`];
  }
  if (FULL.test(why)) {
    return ['UNAVAILABLE', `${why}. Compact and defragment etcd, then disarm its alarm`];
  }
  if (OVER_LIMIT.test(why)) return ['TOO_LARGE', why];
  if (code === status.UNIMPLEMENTED) return ['INCOMPATIBLE', 'what listens there is not etcd 3'];
  return ['UNAVAILABLE', why];
}

function newClient(member: Address, tls: SecureContext | undefined): Client {
  const credentials = tls
    ? ChannelCredentials.createFromSecureContext(tls, {
        checkServerIdentity: (_, certificate) => checkServerIdentity(member.host, certificate),
      })
    : ChannelCredentials.createInsecure();
  return new Client(`dns:${formatAddress(member)}`, credentials, {
    'grpc.enable_channelz': 0,
    'grpc.enable_http_proxy': 0,
    'grpc.enable_retries': 0,
    'grpc.service_config_disable_resolution': 1,
    'grpc.use_local_subchannel_pool': 1,
    'grpc.max_receive_message_length': RESPONSE_BYTES,
    'grpc-node.flow_control_window': 4 * 1024 * 1024,
    // TLS forbids an IP address as the server's name. The check above uses the true host.
    ...(tls && isIP(member.host) ? { 'grpc.ssl_target_name_override': 'etcd.invalid' } : {}),
  });
}
