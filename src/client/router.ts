/** Finds servers and leaders, and tries again while they are out of reach. */
import type { StartRequest } from '../agent/api/start-options.js';
import { hasCode } from '../base/assert.js';
import { Batcher } from '../base/batcher.js';
import { decodeError } from '../base/codec.js';
import type { Env } from '../base/env.js';
import { DarxError } from '../base/errors.js';
import { Scope, backoffMs, sleep, within } from '../base/scope.js';
import type { Verdict } from '../membership/peers.js';
import type { Link } from '../transport/link.js';
import type { Pipe } from '../transport/network.js';
import { Connection } from './connection.js';
import { ShardRoutes } from './shard-routes.js';
import type { LeaderRequests, Placed, Route, ServerRequests } from './protocol.js';

/** An address that has just refused is left alone for this long. */
const REDIAL_MS = 100;
/** An attempt that lasted this long had found its server, so patience starts anew. */
export const SETTLED_MS = 1000;
/** A server refuses a request that is stuck sooner than this, so a longer attempt made progress. */
const PROGRESS_MS = 15_000;
const SECOND_OPINION_MS = 500;

/** How one search for a server goes. */
export interface Search {
  /** Counts the failures so far. */
  attempt: number;
  /** The epoch of the leader that failed us, or 0. */
  after: number;
  /** The incarnation that is sought, where a route to another would be taken as proof of its end. */
  gid?: string | undefined;
  /** Whether that epoch is a shard's. */
  afterShard?: boolean;
  /** Whether a keyed agent is to be started if need be. */
  start?: boolean | undefined;
  /** A leader that has just failed us. It may be deposed and not know, so another server is asked. */
  doubted?: Connection | undefined;
  /** The addresses at which a start has been tried, the latest last. */
  avoid?: string[];
}

export interface Persistence {
  patienceMs?: number;
  /** Whether a keyed agent is to be started if need be. */
  start?: boolean | undefined;
  /** Asked before each further attempt. */
  wanted?: () => boolean;
  /** Hears what the work waits for, whenever that changes. */
  waitsFor?: (reason: string) => void;
}

export class Router {
  readonly scope: Scope;
  readonly batcher: Batcher;
  lastTransfer = 0;
  lastWatch = 0;
  private addresses: string[];
  /** The servers' own addresses, without the seeds, which may be other names for them. */
  private advertised: string[] = [];
  /** Moves on whenever a server that is asked for its verdict has yet to give one. */
  private witness = 0;
  private verdictDue = false;
  private readonly shardRoutes = new ShardRoutes();
  /** Where starts have failed since the last that worked, so that a new one goes on from there. */
  private avoid: string[] = [];
  private readonly connections = new Map<string, Connection>();
  private readonly refusals = new Map<string, { at: number; error: DarxError }>();
  private readonly onClose = new Set<(error: DarxError) => void>();

  constructor(
    readonly env: Env,
    private readonly dial: (address: string) => Pipe,
    private readonly seeds: string[],
  ) {
    this.scope = new Scope(env.clock);
    this.batcher = new Batcher(this.scope);
    this.addresses = seeds;
  }

  /** One attempt. Each failure moves on to another server, since one may be cut off or behind. */
  async anyServer(attempt: number): Promise<Connection> {
    const open = [...this.connections.values()].filter((connection) => connection.isOpen);
    if (open.length > 0 && attempt < 2) return open[attempt % open.length]!;
    const dialed = this.addresses.map((address) => this.connectionTo(address));
    if (open.length > 0) return open[attempt % open.length]!;
    return Promise.any(dialed.map((connection) => this.whenOpen(connection))).catch(
      ({ errors }: AggregateError) => {
        const lasting = errors.find((error) => !hasCode(error, 'UNAVAILABLE')) as unknown;
        const text = `Cannot reach a darx server at ${this.addresses.join(' or ')}: ${errors[0].message}`;
        throw lasting ?? new DarxError('UNAVAILABLE', text);
      },
    );
  }

  /** One attempt. The dial goes on after `waitMs`, for the next attempt to find. */
  async server(address: string, waitMs: number): Promise<Connection> {
    const dialed = this.connectionTo(address);
    if (dialed instanceof Connection && dialed.isOpen) return dialed;
    const connection = await within(this.scope, waitMs, this.whenOpen(dialed)).catch(
      (error: DarxError) => {
        if (error.code !== 'UNAVAILABLE') throw error;
        throw new DarxError(
          'UNAVAILABLE',
          `Cannot reach the server at ${address}: ${error.message}`,
        );
      },
    );
    if (connection) return connection;
    throw new DarxError('UNAVAILABLE', `The server at ${address} does not answer.`);
  }

  /** One attempt. */
  async locate(name: string, search: Search): Promise<Route> {
    const { attempt, after, gid, afterShard, start } = search;
    const body: ServerRequests['locate'][0] = {
      name,
      after,
      waitMs: attempt > 0 ? waitMsFor(attempt) : 0,
      ...(gid && { gid }),
      ...(afterShard && { afterShard }),
      ...(start && { start }),
    };
    const { link } = await this.adviser(search);
    const route = await link.request<Route>('locate', body).catch((error: unknown) => {
      if (!start || !hasCode(error, 'UNKNOWN_AGENT')) throw error;
      const text = `Cannot start agent "${name}": keyed agents need every server to be upgraded.`;
      throw new DarxError('UNSUPPORTED', text);
    });
    this.shardRoutes.learn(name, route);
    return route;
  }

  /** One attempt. */
  async leader(name: string, search: Search): Promise<[Route, Connection]> {
    const known = search.attempt === 0 ? this.shardRoutes.get(name) : undefined;
    const route = known ?? (await this.locate(name, search));
    search.after = route.epoch;
    search.afterShard = route.range !== undefined;
    const connection = await this.server(route.address, waitMsFor(search.attempt + 2));
    if (connection.isOpen) return [route, connection];
    throw new DarxError('UNAVAILABLE', `The connection to ${route.address} broke.`);
  }

  ask<Op extends keyof ServerRequests>(
    op: Op,
    body: ServerRequests[Op][0],
    persistence?: Persistence,
  ): Promise<ServerRequests[Op][1]> {
    return this.persist(
      async ({ attempt }) => (await this.anyServer(attempt)).link.request(op, body),
      persistence,
    );
  }

  askLeader<Op extends keyof LeaderRequests>(
    name: string,
    op: Op,
    body: LeaderRequests[Op][0],
    persistence?: Persistence,
  ): Promise<LeaderRequests[Op][1]> {
    return this.persist(async (search) => {
      const [{ gid, address }, connection] = await this.leader(name, search);
      // An operation that has ended must not take effect later than it need.
      if (persistence?.wanted?.() === false) throw closedError();
      if (search.attempt === 0) persistence?.waitsFor?.(`It waits for the leader at ${address}.`);
      search.doubted = connection;
      return connection.link.request(op, {
        ...body,
        name,
        gid,
        ...(search.start && { start: true }),
      });
    }, persistence);
  }

  /**
   * One attempt to find the server for a new agent. Each goes to another, since one can look well to
   * its peers and yet not reach the name service or this client.
   */
  async place(
    name: string,
    type: string,
    search: Search,
    waitMs: number,
  ): Promise<[Placed, Connection]> {
    const avoid = search.avoid ?? this.avoid;
    const { link } = await this.adviser(search);
    const placed = await link.request<Placed>('place', { name, type, avoid });
    search.avoid = [...avoid.filter((address) => address !== placed.address), placed.address];
    return [placed, (search.doubted = await this.server(placed.address, waitMs))];
  }

  /** Throws what the agent's `onStart` threw. */
  async start(request: StartRequest, persistence?: Persistence): Promise<void> {
    const { name, type, args } = request;
    const error = await this.persist(async (search) => {
      const [{ asOf }, { link }] = await this.place(
        name,
        type,
        search,
        waitMsFor(search.attempt + 4),
      );
      const started = link.request<Uint8Array | null>('start', { ...request, asOf }, args.length);
      return started.catch((error: unknown) => {
        if (hasCode(error, 'UNAVAILABLE')) this.avoid = search.avoid!;
        throw error;
      });
    }, persistence);
    this.avoid = [];
    if (error) throw decodeError(error);
  }

  /** Repeats `work` for as long as it fails with UNAVAILABLE, within its patience. */
  persist<T>(work: (search: Search) => Promise<T>, persistence: Persistence = {}): Promise<T> {
    const { patienceMs = this.env.limits.unavailableMs, wanted, waitsFor, start } = persistence;
    const attempts = async (): Promise<T> => {
      const search = { attempt: 0, after: 0, start };
      for (let since = this.scope.monotonic(); ; search.attempt++) {
        const began = this.scope.monotonic();
        try {
          return await work(search);
        } catch (error) {
          const now = this.scope.monotonic();
          if (now - began > Math.max(PROGRESS_MS, patienceMs / 2))
            [since, search.attempt] = [now, 0];
          if (!hasCode(error, 'UNAVAILABLE') || now - since >= patienceMs) throw error;
          waitsFor?.(error.message);
          await this.pause(search.attempt, began);
          if (wanted && !wanted()) throw error;
        }
      }
    };
    if (this.scope.closed) return Promise.reject(closedError());
    return new Promise((resolve, reject) => {
      this.onClose.add(reject);
      attempts()
        .then(resolve, reject)
        .finally(() => this.onClose.delete(reject));
    });
  }

  /** Keeps attempts that fail at once from spinning. Most have waited at a server already. */
  async pause(attempt: number, began: number): Promise<void> {
    const ms = began + backoffMs(attempt, 2, 250) - this.scope.monotonic();
    if (attempt > 0 && ms > 0) await sleep(this.scope, ms);
  }

  close(): void {
    this.scope.close();
    for (const reject of this.onClose) reject(closedError());
    for (const { link } of this.connections.values()) link.close();
  }

  /** The server to ask where to go: if possible, not one that has just failed us. */
  private async adviser(search: Search): Promise<Connection> {
    const { attempt, doubted } = search;
    search.doubted = undefined;
    return (doubted && (await this.otherServer(doubted, attempt))) ?? this.anyServer(attempt);
  }

  private async otherServer(than: Connection, attempt: number): Promise<Connection | undefined> {
    // A closed connection is not asked anyway.
    if (!than.isOpen) return undefined;
    const others = this.addresses
      .map((address) => this.connectionTo(address))
      .filter((dialed) => dialed !== than);
    const open = others.filter(
      (dialed): dialed is Connection => dialed instanceof Connection && dialed.isOpen,
    );
    if (open.length > 0) return open[attempt % open.length];
    const first = Promise.any(others.map((dialed) => this.whenOpen(dialed)));
    return within(this.scope, SECOND_OPINION_MS, first).catch(() => undefined);
  }

  private connectionTo(address: string): Connection | DarxError {
    if (this.scope.closed) return closedError();
    let connection = this.connections.get(address);
    if (connection) return connection;
    const refusal = this.refusals.get(address);
    if (refusal && this.scope.monotonic() - refusal.at < REDIAL_MS) return refusal.error;
    connection = new Connection(
      this.env,
      this.dial(address),
      (addresses) => {
        this.advertised = addresses;
        this.addresses = [...new Set([...this.seeds, ...addresses])];
      },
      (error) => {
        this.connections.delete(address);
        this.env.log.debug(`The connection to ${address} closed: ${error.message}`);
        if (!connection!.link.opened)
          this.refusals.set(address, { at: this.scope.monotonic(), error });
      },
      (link) => void this.askAbout(address, link),
    );
    this.refusals.delete(address);
    this.connections.set(address, connection);
    return connection;
  }

  /**
   * Only its peers can tell whether a silent server is busy or frozen. Without an answer, as from
   * release 1, the link's own deadline decides.
   */
  private async askAbout(address: string, link: Link): Promise<void> {
    const others = this.advertised.filter((other) => other !== address);
    if (others.length === 0 || others.length === this.advertised.length) return;
    if (this.verdictDue) this.witness++;
    this.verdictDue = true;
    const witness = this.connectionTo(others[this.witness % others.length]!);
    if (!(witness instanceof Connection)) return;
    const verdict = await witness.link
      .request<Verdict>('verdict', { address })
      .catch(() => undefined);
    if (verdict !== undefined) this.verdictDue = false;
    if (!link.isQuiet) return;
    if (verdict === 'busy') link.excuse(Infinity);
    else if (verdict === 'down')
      link.close(new DarxError('TIMEOUT', 'It is silent, to another server too.'));
  }

  private async whenOpen(dialed: Connection | DarxError): Promise<Connection> {
    const result = dialed instanceof Connection ? await dialed.opened : dialed;
    if (result === 'open') return dialed as Connection;
    throw hasCode(result, 'TIMEOUT', 'PROTOCOL')
      ? new DarxError('UNAVAILABLE', (result as DarxError).message)
      : result;
  }
}

function waitMsFor(attempt: number): number {
  return backoffMs(attempt, 12.5, 500);
}

export function closedError(): DarxError {
  return new DarxError('CLOSED', 'The client has been closed.');
}
