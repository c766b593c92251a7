/**
 * The name service on etcd. All calls go to one member; when that fails, all members are tried at
 * once and the first to serve wins. Calls that wait together go as one transaction, since etcd pays
 * for consensus by the transaction. None is ever sent twice unless etcd has refused it: a swap
 * that took place would lose against itself the second time.
 */
import type { SecureContext } from 'node:tls';
import { hasCode, invariant, messageOf } from '../base/assert.js';
import type { Timer } from '../base/clock.js';
import type { Env } from '../base/env.js';
import { DarxError } from '../base/errors.js';
import { Scope, within } from '../base/scope.js';
import { type Address, formatAddress, isLoopback } from '../transport/address.js';
import { Credentials } from '../transport/credentials.js';
import type { TlsOptions } from '../transport/security.js';
import { BatchingNameService, type Call, reconnectMs } from './calls.js';
import { EtcdClusters } from './etcd-clusters.js';
import { EtcdKeys } from './etcd-keys.js';
import type { EtcdOptions } from './etcd-options.js';
import { TXN } from './etcd-protocol.js';
import { EtcdSession, isFull, type SessionOptions } from './etcd-session.js';
import { EtcdWatch } from './etcd-watch.js';
import type { NameWatcher } from './name-service.js';

/** etcd allows 128 by default, for a transaction and each one within it together. */
const TXN_CALLS = 127;
/** Half of what etcd takes in one request by default. */
const TXN_BYTES = 768 * 1024;
const TXNS_UNDER_WAY = 8;
/** How long calls wait for a member: longer than etcd takes to elect a leader. */
const CONNECT_MS = 3000;
/** A session that ends sooner counts as a failure to connect, or the next would follow at once. */
const SETTLED_MS = 1000;
/** Each try of a password costs etcd a slow hash. */
const REFUSED_RETRY_MS = 2000;
/** How long the first member to answer waits for the others to name their cluster. */
const ROLL_CALL_MS = 1000;
/** How often those that have not named ours are asked again. */
const RECALL_MS = 5000;

export class EtcdClient extends BatchingNameService {
  private readonly keys: EtcdKeys;
  private readonly sessionOptions: SessionOptions;
  private session: EtcdSession | undefined;
  /** While there is no session: the tries under way, their timers, and each member's failure. */
  private readonly candidates = new Set<EtcdSession>();
  private search: Scope;
  private readonly failures = new Map<Address, DarxError>();
  private readonly clusters: EtcdClusters;
  /** Sessions that only ask a member for its cluster, and the promise of each one's end. */
  private readonly scouts = new Map<Address, { session: EtcdSession; done: Promise<void> }>();
  private recall: Timer | undefined;
  private full = false;
  private giveUp: Timer | undefined;
  private shortSessions = 0;
  private following: EtcdWatch | undefined;
  private underWay = 0;
  private txnCalls = TXN_CALLS;

  /** `prefix` ends in a slash. Throws INVALID_ARGUMENT for TLS options that cannot work. */
  constructor(
    env: Env,
    private readonly members: Address[],
    { prefix, username, password = '', tls }: EtcdOptions & { prefix: string },
  ) {
    super(env);
    this.keys = new EtcdKeys(prefix);
    this.clusters = new EtcdClusters(members);
    const login = username === undefined ? undefined : { name: username, password };
    this.sessionOptions = { tls: tls && secureContext(tls), login, probeKey: this.keys.first };
    if (login && !tls && !members.every(({ host }) => isLoopback(host))) {
      env.log.warn("etcd's password crosses the network in the clear. Use TLS for etcd.");
    }
    this.search = new Scope(env.clock);
    for (const member of members) void this.tryMember(member, 0);
  }

  watch(watcher: NameWatcher): void {
    invariant(!this.following, 'a name service has one watcher at most');
    this.following = new EtcdWatch(this.keys, watcher);
    if (this.session) void this.following.follow(this.session);
  }

  protected send(): void {
    while (this.session && this.waiting.length > 0 && this.underWay < TXNS_UNDER_WAY) {
      void this.transact(this.session, this.takeBatch());
    }
    if (this.session || this.waiting.length === 0) return;
    if (this.refusedForGood()) return this.rejectWaiting(this.whyNoSession());
    this.giveUp ??= this.search.after(CONNECT_MS, () => {
      this.giveUp = undefined;
      this.rejectWaiting(this.whyNoSession());
    });
  }

  protected shutDown(error: DarxError): void {
    this.endSearch(error);
    this.session?.end(error);
    for (const { session } of this.scouts.values()) session.end(error);
  }

  private takeBatch(): Call[] {
    const swapped = new Set<string>();
    let [count, bytes] = [0, 0];
    for (const call of this.waiting) {
      // A swap names its key three times.
      bytes += call.bytes + 3 * (this.keys.first.length + Buffer.byteLength(call.key));
      if (count === this.txnCalls || (count > 0 && bytes > TXN_BYTES)) break;
      if (call.expected !== undefined) {
        // etcd makes all of a transaction's comparisons before any of its writes.
        if (swapped.has(call.key)) break;
        swapped.add(call.key);
      }
      count++;
    }
    return this.waiting.splice(0, count);
  }

  private async transact(session: EtcdSession, batch: Call[]): Promise<void> {
    this.underWay++;
    try {
      const request = this.keys.toTransaction(batch);
      const response = await session.call(TXN, request);
      if (request.failure) this.full = false;
      batch.forEach((call, i) => call.resolve(this.keys.toResult(call, response, i)));
    } catch (error) {
      if (isOverLimit(error) && batch.length > 1 && !this.closed) {
        // This etcd is set to lower limits than the default.
        this.txnCalls = Math.min(this.txnCalls, Math.ceil(batch.length / 2));
        this.waiting.unshift(...batch);
      } else if (isFull(error) && batch.some(({ value }) => value)) {
        if (!this.full) this.env.log.error(error.message);
        this.full = true;
        // etcd may have carried out the batch that filled it, so only the reads can go again.
        const reads = batch.filter(({ expected }) => expected === undefined);
        for (const call of batch) if (call.expected !== undefined) call.reject(error);
        if (reads.length > 0) await this.transact(session, reads);
      } else for (const call of batch) call.reject(error as DarxError);
    }
    this.underWay--;
    this.send();
  }

  private async tryMember(member: Address, failures: number): Promise<void> {
    const { search } = this;
    const session = new EtcdSession(this.env, member, this.sessionOptions);
    this.candidates.add(session);
    await session.open().catch(() => {});
    if (!session.ended) {
      this.noteCluster(member, session);
      const others = this.clusters.ours ? [] : this.members.filter((other) => other !== member);
      if (others.length > 0)
        await within(search, ROLL_CALL_MS, Promise.all(others.map((other) => this.scout(other))));
      const objection = this.clusters.objectionTo(session.cluster);
      if (objection) session.end(objection);
    }
    this.candidates.delete(session);
    if (search.closed) return;
    if (!session.ended) return this.adopt(session);
    this.failures.set(member, session.ended);
    if (this.refusedForGood()) this.rejectWaiting(this.whyNoSession());
    const waitMs = isLasting(session.ended)
      ? REFUSED_RETRY_MS
      : reconnectMs(this.env, Math.min(failures, 3));
    search.after(waitMs, () => void this.tryMember(member, failures + 1));
  }

  /** Asks a member for its cluster. That can show that the one in use is the odd one out. */
  private scout(member: Address): Promise<void> {
    const underWay = this.scouts.get(member);
    if (underWay) return underWay.done;
    const session = new EtcdSession(this.env, member, this.sessionOptions);
    const done = session
      .open()
      .then(
        () => this.noteCluster(member, session),
        () => {},
      )
      .then(() => {
        this.scouts.delete(member);
        session.end(session.error('it was only asked for its cluster'));
        const objection = this.session && this.clusters.objectionTo(this.session.cluster);
        if (objection) this.session!.end(objection);
      });
    this.scouts.set(member, { session, done });
    return done;
  }

  private noteCluster(member: Address, { cluster }: EtcdSession): void {
    if (this.clusters.note(member, cluster)) this.env.log.error(this.clusters.describe());
  }

  private recallLater(): void {
    if (this.clusters.unproven.length === 0) return;
    this.recall = this.env.clock.after(RECALL_MS, () => {
      for (const member of this.clusters.unproven) void this.scout(member);
      this.recallLater();
    });
  }

  private adopt(session: EtcdSession): void {
    const { clock, log } = this.env;
    const adoptedAt = clock.monotonic();
    this.endSearch(session.error('another member answered first'));
    this.session = session;
    this.clusters.ours = session.cluster;
    this.recallLater();
    log.info(`Reached etcd at ${session.address}.`);
    session.onEnd = (error) => {
      this.session = undefined;
      this.recall?.cancel();
      if (this.closed) return;
      log.warn(error.message);
      this.shortSessions = clock.monotonic() - adoptedAt < SETTLED_MS ? this.shortSessions + 1 : 0;
      this.search = new Scope(clock);
      this.search.after(reconnectMs(this.env, this.shortSessions), () => {
        for (const member of this.members) void this.tryMember(member, 0);
      });
      this.send();
    };
    void this.following?.follow(session);
    this.send();
  }

  private endSearch(error: DarxError): void {
    this.search.close();
    this.giveUp = undefined;
    this.failures.clear();
    for (const candidate of this.candidates) candidate.end(error);
  }

  private refusedForGood(): boolean {
    const errors = [...this.failures.values()];
    if (errors.some((error) => hasCode(error, 'CONFLICT'))) return true;
    return errors.filter(isLasting).length === this.members.length;
  }

  private whyNoSession(): DarxError {
    const errors = [...this.failures.values()];
    if (this.refusedForGood()) return errors.find(isLasting)!;
    const all = this.members.map(formatAddress).join(', ');
    const message = [`No member of etcd serves (${all}).`, ...new Set(errors.map(messageOf))].join(
      ' ',
    );
    return new DarxError('UNAVAILABLE', message, { cause: errors[0] });
  }
}

function isLasting(error: unknown): boolean {
  return hasCode(error, 'UNAUTHENTICATED', 'INCOMPATIBLE', 'CONFLICT');
}

/** etcd refused the request for its size. An answer that is too large for us is another matter. */
function isOverLimit(error: unknown): boolean {
  return hasCode(error, 'TOO_LARGE') && /etcdserver:|grpc: received/.test(error.message);
}

function secureContext(tls: TlsOptions): SecureContext {
  try {
    return new Credentials({ tls }).tls!.context;
  } catch (cause) {
    const message = `The TLS options for etcd cannot work. ${messageOf(cause)}`;
    throw new DarxError('INVALID_ARGUMENT', message, { cause });
  }
}
