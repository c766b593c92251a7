/**
 * The failure detector: one link to each other server, whatever the number of agents. A peer is up
 * while its link is. The link itself notices a broken stream at once, and silence by a deadline.
 * Nothing that is safe depends on these verdicts being right.
 */
import type { Timer } from '../base/clock.js';
import type { Env } from '../base/env.js';
import type { DarxError } from '../base/errors.js';
import { Scope, backoffMs } from '../base/scope.js';
import { Link, type LinkEvents, type Notice } from '../transport/link.js';
import type { Network, Pipe } from '../transport/network.js';

/** A peer is `unknown` for a while after this server starts, or wakes from a stall. */
export type PeerState = 'up' | 'down' | 'unknown';

export interface PeerEvents {
  changed(id: string, state: PeerState, why: string): void;
  notice(from: string, notice: Notice, link: Link): void;
  request(from: string, op: string, body: unknown, link: Link): unknown;
}

interface Peer {
  readonly id: string;
  address?: string;
  state: PeerState;
  link?: Link | undefined;
  dialing?: Link | undefined;
  failures: number;
  /** The last refusal that was logged. */
  refusal?: string;
  redial?: Timer;
  grace?: Timer;
}

const FIRST_REDIAL_MS = 25;
const LONGEST_REDIAL_MS = 1000;

export class Peers {
  private readonly peers = new Map<string, Peer>();
  private readonly links = new Set<Link>();
  private readonly scope: Scope;
  private tickedAt: number;
  private stalledAt = -Infinity;

  constructor(
    private readonly env: Env,
    private readonly network: Network,
    private readonly id: string,
    private readonly cluster: string,
    private readonly events: PeerEvents,
  ) {
    this.scope = new Scope(env.clock);
    this.tickedAt = env.clock.monotonic();
    this.tick();
  }

  state(id: string): PeerState {
    return id === this.id ? 'up' : (this.peers.get(id)?.state ?? 'down');
  }

  link(id: string): Link | undefined {
    return this.peers.get(id)?.link;
  }

  allLinks(): Iterable<Link> {
    return this.links;
  }

  /** A server has registered, for the first time or again. */
  meet(id: string, address: string): void {
    if (id === this.id) return;
    const peer = this.peerOf(id);
    const moved = peer.address !== address;
    peer.address = address;
    peer.failures = 0;
    if (moved) peer.dialing?.close();
    this.dial(peer);
  }

  forget(id: string): void {
    const peer = this.peers.get(id);
    if (!peer) return;
    delete peer.address;
    peer.dialing?.close();
  }

  accept(pipe: Pipe): void {
    this.open(pipe, undefined);
  }

  close(): void {
    this.scope.close();
    for (const link of this.links) link.close();
  }

  private peerOf(id: string): Peer {
    let peer = this.peers.get(id);
    if (!peer) {
      this.peers.set(id, (peer = { id, state: 'unknown', failures: 0 }));
      this.giveGrace(peer, this.env.limits.startGraceMs);
    }
    return peer;
  }

  private giveGrace(peer: Peer, ms: number): void {
    peer.grace = this.scope.after(ms, () => {
      if (this.wasStalled()) this.giveGrace(peer, this.env.limits.suspectMinMs);
      else this.set(peer, 'down', 'It has not been heard from.');
    });
  }

  /** Of each pair the lower id dials, so there is one link and no race. */
  private dial(peer: Peer): void {
    peer.redial?.cancel();
    if (this.scope.closed || this.id > peer.id || !peer.address || peer.link || peer.dialing)
      return;
    peer.dialing = this.open(this.network.dial(peer.address, 'server'), peer);
    peer.dialing.send(['hello', this.id, peer.id, this.cluster]);
  }

  private open(pipe: Pipe, dialed: Peer | undefined): Link {
    const link = new Link(this.env, pipe, 'peer', {
      notice: ([op, from, to, cluster]) => {
        // An address may have passed to another server, or to another cluster.
        const meant = to === this.id && cluster === this.cluster && from !== this.id;
        if (op !== 'hello' || typeof from !== 'string' || !meant) return link.close();
        if (!dialed) link.send(['hello', this.id, from, this.cluster]);
        this.adopt(this.peerOf(from), link);
      },
      closed: (error) => {
        this.links.delete(link);
        if (dialed) this.retry(dialed, error);
      },
    });
    this.links.add(link);
    return link;
  }

  private adopt(peer: Peer, link: Link): void {
    const old = peer.link;
    peer.link = link;
    peer.dialing = undefined;
    peer.failures = 0;
    old?.close();
    link.events = this.eventsOf(peer);
    this.set(peer, 'up', '');
  }

  private eventsOf(peer: Peer): LinkEvents {
    return {
      notice: (notice, link) => this.events.notice(peer.id, notice, link),
      request: (op, body, link) => this.events.request(peer.id, op, body, link),
      closed: (error, link) => {
        this.links.delete(link);
        if (peer.link !== link || this.scope.closed) return;
        peer.link = undefined;
        // If this server was away, the others hung up on it, and it has no cause to accuse them.
        const stalled = this.wasStalled();
        this.set(peer, stalled ? 'unknown' : 'down', error.message);
        if (stalled) this.giveGrace(peer, LONGEST_REDIAL_MS + this.env.limits.suspectMinMs);
        this.retry(peer, error);
      },
    };
  }

  private retry(peer: Peer, error: DarxError): void {
    peer.dialing = undefined;
    const lasting = error.code === 'UNAUTHENTICATED' || error.code === 'INCOMPATIBLE';
    if (lasting && peer.refusal !== error.message) {
      peer.refusal = error.message;
      this.env.log.error(`Cannot link to server ${peer.id}: ${error.message}`);
    }
    const ms = backoffMs(peer.failures++, FIRST_REDIAL_MS, LONGEST_REDIAL_MS);
    peer.redial = this.scope.after(ms, () => this.dial(peer));
  }

  private set(peer: Peer, state: PeerState, why: string): void {
    peer.grace?.cancel();
    peer.state = state;
    this.events.changed(peer.id, state, why);
  }

  private wasStalled(): boolean {
    const { heartbeatMs, suspectMinMs } = this.env.limits;
    const now = this.scope.monotonic();
    if (now - this.tickedAt > suspectMinMs - heartbeatMs) this.stalledAt = now;
    return now - this.stalledAt < suspectMinMs;
  }

  private readonly tick = (): void => {
    this.wasStalled();
    this.tickedAt = this.scope.monotonic();
    this.scope.after(this.env.limits.heartbeatMs, this.tick);
  };
}
