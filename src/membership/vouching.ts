/**
 * The work of a voucher, free of I/O. It keeps a link of its own to each peer, which is all but
 * silent until the server's event loop is blocked. A process that is frozen, dead or cut off takes its
 * voucher with it, so its peers need not wait long to tell it from one that is busy.
 */
import type { Timer } from '../base/clock.js';
import type { Env } from '../base/env.js';
import type { Limits } from '../base/limits.js';
import { Scope, backoffMs } from '../base/scope.js';
import type { Identity } from '../base/voucher.js';
import { Link } from '../transport/link.js';
import type { Network } from '../transport/network.js';

const FIRST_REDIAL_MS = 25;
const LONGEST_REDIAL_MS = 1000;
/** Handlers that block one after another may let no frame out between them. */
const SPELLS_IN_A_ROW = 4;

/** How often a server shows its voucher that it runs, and how often that vouches if it does not. */
export function pulseMs({ heartbeatMs }: Limits): number {
  return heartbeatMs / 3;
}

interface Target {
  readonly address: string;
  readonly run: string;
  failures: number;
  link?: Link | undefined;
  redial?: Timer;
}

export class Vouching {
  private readonly targets = new Map<string, Target>();
  private readonly scope: Scope;

  constructor(
    private readonly env: Env,
    private readonly network: Pick<Network, 'dial'>,
    private readonly identity: Identity,
  ) {
    this.scope = new Scope(env.clock);
  }

  meet(id: string, address: string, run: string): void {
    const old = this.targets.get(id);
    if (old?.address === address && old.run === run && old.link?.opened) return;
    this.forget(id);
    const target = { address, run, failures: 0 };
    this.targets.set(id, target);
    this.dial(id, target);
  }

  forget(id: string): void {
    const target = this.targets.get(id);
    this.targets.delete(id);
    target?.redial?.cancel();
    target?.link?.close();
  }

  /** To be called at each pulse that the server misses. `spellMs` is how long one handler has run. */
  vouch(spellMs: number, debugged: boolean): void {
    const { busyMs } = this.env.limits;
    if (spellMs > busyMs && !debugged) return;
    const mostMs = debugged ? Number.MAX_SAFE_INTEGER : SPELLS_IN_A_ROW * busyMs;
    for (const { link } of this.targets.values()) if (link?.opened) link.send(['vouch', mostMs]);
  }

  close(): void {
    this.scope.close();
    for (const id of this.targets.keys()) this.forget(id);
  }

  private dial(id: string, target: Target): void {
    if (this.scope.closed) return;
    const { id: from, cluster, run } = this.identity;
    target.link = new Link(this.env, this.network.dial(target.address, 'server'), 'voucher', {
      closed: () => {
        target.link = undefined;
        if (this.targets.get(id) !== target) return;
        const ms = backoffMs(target.failures++, FIRST_REDIAL_MS, LONGEST_REDIAL_MS);
        target.redial = this.scope.after(ms, () => this.dial(id, target));
      },
    });
    target.link.send(['voucher', from, id, cluster, run]);
  }
}
