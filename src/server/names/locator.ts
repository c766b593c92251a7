/** Tells clients where an agent's leader is, or why it has none. */
import { DarxError } from '../../base/errors.js';
import { within, type Scope } from '../../base/scope.js';
import { suggest } from '../../base/suggest.js';
import type { Route } from '../../client/protocol.js';
import type { Peers } from '../../membership/peers.js';
import type { View } from '../../replication/view/view.js';
import type { Diagnostics } from '../recovery/diagnostics.js';
import type { ViewCache } from './view-cache.js';

/** A client that waits this long has tried several times, and is owed a closer look. */
export const LONGEST_WAIT_MS = 500;
const LEAST_AWAY_MS = 200;
const CHURN_WAIT_MS = 5000;
/** How long the name service has to show that it is in reach, and how long that finding is kept. */
const TOUCH_MS = 2000;

/** With more agents than this, looking for the nearest name would cost too much. */
const MOST_SUGGESTED_FROM = 10_000;

export interface LocatorParts {
  readonly scope: Scope;
  readonly views: ViewCache;
  readonly peers: Pick<Peers, 'state'>;
  readonly diagnostics: Pick<Diagnostics, 'diagnose'>;
}

export class Locator {
  private touch: Promise<boolean> | undefined;

  constructor(private readonly parts: LocatorParts) {}

  /** `known` is the incarnation of the agent that the asker has dealt with, if that matters to it. */
  async locate(name: string, after: number, waitMs: number, known?: string): Promise<Route> {
    const { views, peers, scope } = this.parts;
    const began = scope.monotonic();
    for (;;) {
      const cached = views.get(name);
      const trusted = cached && (!known || cached.gid === known);
      const view = trusted ? cached : await this.fetch(name);
      const { gid, epoch, leader } = view;
      const away = view.dormant || peers.state(leader) === 'down';
      const address = away ? undefined : views.servers.get(leader)?.address;
      if (address && epoch > after) return { gid, epoch, address };
      // With the leader away only a new view can help, so asking again sooner would gain nothing.
      const patienceMs = !away ? waitMs : Math.max(waitMs, LEAST_AWAY_MS);
      const limitMs =
        views.churning && away ? CHURN_WAIT_MS : Math.min(patienceMs, LONGEST_WAIT_MS);
      const leftMs = began + limitMs - scope.monotonic();
      if (leftMs >= 1) await views.nextChange(name, leftMs);
      else {
        const trouble =
          waitMs >= LONGEST_WAIT_MS ? await this.parts.diagnostics.diagnose(view) : undefined;
        // Callers give up on such a verdict, and a view that is behind lists members that have left.
        const final = trouble && trouble.code !== 'UNAVAILABLE';
        const current = final ? await this.fetch(name) : views.get(name);
        if (trouble && current?.revision === view.revision) throw trouble;
        if (address) return { gid, epoch, address };
        const text = `The leader of agent "${name}", ${leader}, is out of reach, and none has taken over.`;
        throw new DarxError('UNAVAILABLE', text);
      }
    }
  }

  /** Whether this server would hear of a new view. One read, of any agent, serves all who ask. */
  inTouch(name: string): Promise<boolean> {
    const { views, scope } = this.parts;
    if (this.touch) return this.touch;
    scope.after(TOUCH_MS, () => (this.touch = undefined));
    const read = views.fetch(name).then(
      () => true,
      () => false,
    );
    return (this.touch = within(scope, TOUCH_MS, read).then(Boolean));
  }

  /** Asks the name service itself. Rejects with UNKNOWN_AGENT if there is no such agent. */
  async fetch(name: string): Promise<View> {
    const { views } = this.parts;
    const view = await views.fetch(name);
    if (view) return view;
    const hint = views.views.size <= MOST_SUGGESTED_FROM ? suggest(name, views.views.keys()) : '';
    throw new DarxError(
      'UNKNOWN_AGENT',
      `There is no agent "${name}".${hint || ' Start it with startTask.'}`,
    );
  }
}
