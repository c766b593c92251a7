/**
 * The failure detector: one link to each other server, whatever the number of agents. A peer is up
 * while its link is. The link itself notices a broken stream at once, and silence by a deadline.
 * The deadline is short for a peer whose voucher is linked too, since that speaks up if it is only busy.
 * Nothing that is safe depends on these verdicts being right.
 */
import type { Timer } from '../base/clock.js';
import type { Env } from '../base/env.js';
import type { DarxError } from '../base/errors.js';
import { Scope, backoffMs } from '../base/scope.js';
import type { Identity } from '../base/voucher.js';
import { Link, type LinkEvents, type Notice } from '../transport/link.js';
import type { Network, Pipe } from '../transport/network.js';

/** A peer is `unknown` for a while after this server starts, or wakes from a stall. */
export type PeerState = 'up' | 'down' | 'unknown';

/** What a server tells a client that finds another server silent. */
export type Verdict = PeerState | 'busy';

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
  /** Which run of the peer was last linked. Only one that has a voucher says. */
  run?: string | undefined;
  voucher?: { link: Link; run: string } | undefined;
  /** When it was last given up after the short deadline, and when that last proved wrong. */
  frozeAt?: number;
  misjudgedAt?: number;
  failures: number;
  /** The last refusal that was logged. */
  refusal?: string;
  redial?: Timer;
  grace?: Timer;
}

const FIRST_REDIAL_MS = 25;
const LONGEST_REDIAL_MS = 1000;
/** A voucher that has not come by then is not expected any more. */
const VOUCHER_START_MS = 10_000;
/** Either end may replace a link, and what the other has learnt must outlast that. */
const STALLS_RECALLED_MS = 30_000;

export class Peers {
  /** By when a peer that was given up while it was busy should be back, or have been replaced. */
  stuckUntil = -Infinity;
  private readonly peers = new Map<string, Peer>();
  private readonly links = new Set<Link>();
  private readonly scope: Scope;
  private readonly id: string;
  private tickedAt: number;
  private stalledAt = -Infinity;

  constructor(
    private readonly env: Env,
    private readonly network: Network,
    private readonly identity: Identity,
    private readonly events: PeerEvents,
  ) {
    this.id = identity.id;
    this.scope = new Scope(env.clock);
    env.voucher?.start(identity);
    this.tickedAt = env.clock.monotonic();
    this.tick();
  }

  state(id: string): PeerState {
    return id === this.id ? 'up' : (this.peers.get(id)?.state ?? 'down');
  }

  verdict(id: string): Verdict {
    const peer = this.peers.get(id);
    return peer?.link?.excused ? 'busy' : (peer?.state ?? 'unknown');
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
    this.introduce(peer);
    this.dial(peer);
  }

  forget(id: string): void {
    const peer = this.peers.get(id);
    if (!peer) return;
    delete peer.address;
    this.introduce(peer);
    peer.dialing?.close();
  }

  accept(pipe: Pipe): void {
    this.open(pipe, undefined);
  }

  close(): void {
    this.scope.close();
    this.env.voucher?.close();
    for (const link of this.links) link.close();
    for (const { voucher } of this.peers.values()) voucher?.link.close();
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
    peer.grace?.cancel();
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
    this.greet(peer.dialing, peer.id);
  }

  private greet(link: Link, to: string): void {
    const { id, cluster, run } = this.identity;
    link.send(['hello', id, to, cluster, this.env.voucher ? run : null]);
  }

  /** Tells this server's voucher of a peer. One of release 1 would hang up on it. */
  private introduce({ id, address, run }: Peer): void {
    if (address && run) this.env.voucher?.meet(id, address, run);
    else this.env.voucher?.forget(id);
  }

  private open(pipe: Pipe, dialed: Peer | undefined): Link {
    const link = new Link(this.env, pipe, 'peer', {
      notice: ([op, from, to, cluster, run]) => {
        // An address may have passed to another server, or to another cluster.
        const meant = to === this.id && cluster === this.identity.cluster && from !== this.id;
        if (typeof from !== 'string' || !meant) return link.close();
        if (op === 'voucher' && !dialed)
          return this.adoptVoucher(this.peerOf(from), link, String(run));
        if (op !== 'hello') return link.close();
        if (!dialed) this.greet(link, from);
        this.adopt(this.peerOf(from), link, typeof run === 'string' ? run : undefined);
      },
      closed: (error) => {
        this.links.delete(link);
        if (dialed) this.retry(dialed, error);
      },
    });
    this.links.add(link);
    return link;
  }

  private adopt(peer: Peer, link: Link, run: string | undefined): void {
    const old = peer.link;
    peer.link = link;
    if (run && run !== peer.run) this.awaitVoucher(link);
    if (run === peer.run) this.recallStalls(peer, link);
    peer.run = run;
    peer.dialing = undefined;
    peer.failures = 0;
    old?.close();
    link.events = this.eventsOf(peer);
    link.punctual = Boolean(run && this.env.voucher);
    this.introduce(peer);
    this.setDeadline(peer);
    this.set(peer, 'up', '');
  }

  /** One that is back so soon only stalled, and would be given up at each stall if nothing were learnt. */
  private recallStalls(peer: Peer, link: Link): void {
    const now = this.scope.monotonic();
    if (now - (peer.frozeAt ?? -Infinity) < 2 * this.env.limits.suspectMinMs)
      peer.misjudgedAt = now;
    if (now - (peer.misjudgedAt ?? -Infinity) < STALLS_RECALLED_MS) link.expectStalls();
  }

  private adoptVoucher(peer: Peer, link: Link, run: string): void {
    peer.voucher?.link.close();
    peer.voucher = { link, run };
    this.links.delete(link);
    link.become('voucher');
    link.events = {
      notice: ([op, mostMs]) => {
        if (op !== 'vouch') return;
        if (peer.run === run) peer.link?.excuse(Number(mostMs));
        if (peer.state === 'unknown') this.giveGrace(peer, this.env.limits.startGraceMs);
      },
      closed: () => {
        peer.voucher = undefined;
        this.setDeadline(peer);
      },
    };
    // The server may be busy already, and the first word for it is still to come.
    if (peer.run === run) peer.link?.excuse(this.env.limits.startGraceMs);
    this.setDeadline(peer);
  }

  /** A server that has just started may be busy before its voucher's thread is up. */
  private awaitVoucher(link: Link): void {
    link.patienceMs = this.env.limits.startGraceMs;
    this.scope.after(VOUCHER_START_MS, () => (link.patienceMs = 0));
  }

  private setDeadline({ link, run, voucher }: Peer): void {
    if (!link) return;
    link.vouched = run !== undefined && voucher?.run === run;
    if (link.vouched) link.patienceMs = 0;
  }

  private eventsOf(peer: Peer): LinkEvents {
    return {
      notice: (notice, link) => this.events.notice(peer.id, notice, link),
      request: (op, body, link) => this.events.request(peer.id, op, body, link),
      closed: (error, link) => {
        this.links.delete(link);
        if (peer.link !== link || this.scope.closed) return;
        peer.link = undefined;
        if (link.vouched && error.code === 'TIMEOUT') peer.frozeAt = this.scope.monotonic();
        if (link.excused) this.stuckUntil = this.scope.monotonic() + this.env.limits.stuckMs;
        // If this server was away, the others hung up on it, and it has no cause to accuse them.
        const stalled = this.wasStalled();
        const away = stalled || link.lapsed;
        this.set(peer, away ? 'unknown' : 'down', error.message);
        // Only after a long stall may the other wait long before it dials again.
        const redialMs = stalled ? LONGEST_REDIAL_MS : 0;
        if (away) this.giveGrace(peer, redialMs + this.env.limits.suspectMinMs);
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
