/**
 * Moves leaders and backups, a few each round, so that a server that is new or back takes its
 * share. It runs beside the manager. Only a change of servers or views starts it, and its first look
 * costs one step for each server, so a cluster at rest pays nothing for it.
 */
import type { Clock, Timer } from '../../base/clock.js';
import { backoffMs } from '../../base/scope.js';
import type { View } from '../../replication/view/view.js';
import type { ServerRecord } from '../names/name-keys.js';
import type { ViewCache } from '../names/view-cache.js';
import type { Load, Placer } from './placement.js';
import { MovePlanner, type Aim } from './move-planner.js';
import { instruct, type AskServer, type Move } from '../adaptation/protocol.js';

/** A server gains nothing until it has been up for so long. */
const SETTLE_MS = 10_000;
const ROUND_MS = 1000;
/** Passes that move nothing are spaced out to this. */
const LONGEST_ROUND_MS = 60_000;
/** With fewer agents the load is not worth a move that nobody asked for. */
const FEWEST_AGENTS = 10;
/** Evening out starts at this gap between two servers: a number, and a share of the mean. */
const REAL_GAP = 3;
const REAL_SHARE = 0.2;
const MOVES_PER_ROUND = 256;
/** Looking at more at once would hold up this server's agents. */
const VIEWS_PER_ROUND = 2000;
/** A larger state goes on moving, and the next round does not wait for it. */
const MOVE_MS = 30_000;

export interface BalancerParts {
  readonly views: ViewCache;
  readonly placement: Placer;
}

/** One look at every view, which may take many rounds. */
interface Pass {
  views: Iterator<View, undefined>;
  /** Whether it looks at the adaptive agents only. */
  narrow: boolean;
  found: boolean;
  /** Whether it may have missed a move, since the servers were not the same throughout. */
  partial: boolean;
}

export class Balancer {
  private readonly upSince = new Map<string, number>();
  /** What is being worked toward. It is emptied by a pass that finds no move. */
  private readonly aims = new Set<Aim>();
  /** Agents that could not move, say in a long turn. They wait until the others have. */
  private readonly refused = new Set<string>();
  private pass: Pass | undefined;
  private zonesUnchecked = false;
  private fruitless = 0;
  private timer: Timer | undefined;
  private running = false;
  private due = false;

  constructor(
    private readonly parts: BalancerParts,
    private readonly clock: Clock,
    /** The views of the adaptive agents, by gid. */
    private readonly adaptive: ReadonlyMap<string, View>,
    private readonly ask: AskServer,
  ) {}

  serversChanged(): void {
    const up = new Set(this.up().map(({ id }) => id));
    for (const id of this.upSince.keys()) if (!up.has(id)) this.upSince.delete(id);
    for (const id of up) if (!this.upSince.has(id)) this.upSince.set(id, this.clock.monotonic());
    this.zonesUnchecked = true;
    this.hurry();
  }

  /** Forgets that earlier passes were in vain. */
  hurry(): void {
    if (this.fruitless > 0) {
      this.timer?.cancel();
      this.timer = undefined;
    }
    this.fruitless = 0;
    if (this.pass) this.pass.partial = true;
    this.review();
  }

  /** Has a round run soon. */
  review(): void {
    this.due = true;
    if (this.timer || this.running) return;
    const ms = backoffMs(this.pass ? 0 : this.fruitless, ROUND_MS, LONGEST_ROUND_MS);
    this.timer = this.clock.after(ms, async () => {
      this.timer = undefined;
      this.running = true;
      this.due = false;
      const again = await this.run();
      this.running = false;
      if (again || this.due) this.review();
    });
  }

  /** Resolves with whether there may be more to do. */
  private async run(): Promise<boolean> {
    const { aims, refused } = this;
    const up = this.up();
    const since = this.clock.monotonic() - SETTLE_MS;
    const settled = up.filter(({ id }) => this.upSince.get(id)! <= since);
    const waiting = settled.length < up.length;
    this.takeAim(up, settled);
    if (aims.size === 0) return waiting;
    const pass = (this.pass ??= this.newPass());
    const moves = this.plan(pass, new MovePlanner(this.parts.placement, up, settled, aims));
    pass.found ||= moves.length > 0;
    pass.partial ||= waiting;
    if (!this.pass && !pass.found) return this.conclude(pass);
    const done = await instruct(moves, (server, batch) => this.ask(server, 'move', batch, MOVE_MS));
    for (const [, move] of moves) if (!done.has(move)) refused.add(move.gid);
    if (done.size > 0) this.fruitless = 0;
    return true;
  }

  private newPass(): Pass {
    const { aims, adaptive, parts } = this;
    const narrow = aims.size === 1 && aims.has('failures');
    const views = (narrow ? adaptive : parts.views.views).values();
    return { views, narrow, found: false, partial: false };
  }

  /** After a pass that found no move. Returns whether another might. */
  private conclude({ narrow, partial }: Pass): boolean {
    const retry = this.refused.size > 0;
    this.refused.clear();
    if (partial) return true;
    if (retry || !narrow) this.fruitless++;
    if (!retry) this.aims.clear();
    this.zonesUnchecked = false;
    return retry;
  }

  private takeAim(up: ServerRecord[], settled: ServerRecord[]): void {
    const { placement, views } = this.parts;
    if (settled.length === 0) return;
    if (this.adaptive.size > 0 && up.some(({ id }) => placement.failuresOf(id) > 0)) {
      this.aims.add('failures');
    }
    if (views.views.size < FEWEST_AGENTS) return;
    if (this.zonesUnchecked && up.some(({ zone }) => zone !== up[0]!.zone)) this.aims.add('zones');
    for (const what of ['leaders', 'replicants'] satisfies (keyof Load)[]) {
      const loadOf = ({ id }: ServerRecord): number => placement.loadOf(id)[what];
      const gap = Math.max(...up.map(loadOf)) - Math.min(...settled.map(loadOf));
      const mean = up.reduce((sum, server) => sum + loadOf(server), 0) / up.length;
      if (gap >= Math.max(REAL_GAP, REAL_SHARE * mean)) this.aims.add(what);
    }
  }

  private plan({ views }: Pass, planner: MovePlanner): [server: string, move: Move][] {
    const moves: [string, Move][] = [];
    for (let seen = 0; seen < VIEWS_PER_ROUND && moves.length < MOVES_PER_ROUND; seen++) {
      const { done, value: view } = views.next();
      if (done) {
        this.pass = undefined;
        break;
      }
      const move = this.refused.has(view.gid) ? undefined : planner.moveFor(view);
      if (move) moves.push([view.leader, move]);
    }
    return moves;
  }

  private up(): ServerRecord[] {
    const { views, placement } = this.parts;
    return [...views.servers.values()].filter(
      ({ id }) => placement.isOpen(id) && !placement.isNearlyFull(id),
    );
  }
}
