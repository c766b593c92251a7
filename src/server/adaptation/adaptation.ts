/**
 * A server's part in adapting the cluster. Of the servers that it can hear, the one with the lowest
 * id is the manager. That needs no election: when the manager falls silent the next one starts, and
 * in a partition each leader heeds only the one that it takes for the manager.
 */
import { Scope, within } from '../../base/scope.js';
import type { Peers } from '../../membership/peers.js';
import type { Leader } from '../../replication/leader/leader.js';
import type { View } from '../../replication/view/view.js';
import type { ViewCache } from '../names/view-cache.js';
import { FailureLog } from '../placement/failure-log.js';
import type { AdaptiveSettings } from './options.js';
import { Balancer } from '../placement/balancer.js';
import { Manager } from './manager.js';
import type { AskServer, ManagerRequests } from './protocol.js';
import { AdviceHandler, type AdviceParts } from './advice-handler.js';

export interface AdaptationParts extends AdviceParts {
  readonly views: ViewCache;
  readonly peers: Peers;
}

type Handlers = {
  [Op in keyof ManagerRequests]: (
    body: ManagerRequests[Op][0],
  ) => ManagerRequests[Op][1] | Promise<ManagerRequests[Op][1]>;
};

export class Adaptation {
  private readonly adviceHandler: AdviceHandler;
  /** The views of the adaptive agents, by gid. */
  private readonly agents = new Map<string, View>();
  private readonly failures: FailureLog;
  private managerId: string | undefined;
  /** Set while this server is the manager. */
  private managing: { scope: Scope; manager: Manager; balancer: Balancer } | undefined;

  private readonly handlers: Handlers = {
    survey: (body) => {
      const before = String(this.parts.placement.failureCounts);
      if (String(body.failures) !== before) this.managing?.balancer.hurry();
      return this.adviceHandler.survey(body);
    },
    advise: (advice) => Promise.all(advice.map((one) => this.adviceHandler.advise(one))),
    move: (moves) => Promise.all(moves.map((move) => this.adviceHandler.move(move))),
  };

  constructor(
    private readonly parts: AdaptationParts,
    private readonly settings: AdaptiveSettings,
  ) {
    this.failures = new FailureLog(parts.scope);
    this.adviceHandler = new AdviceHandler(parts, settings.intervalMs, this.agents, this.failures);
  }

  viewChanged(view: View | undefined, old: View | undefined): void {
    if (view?.goal.adaptive) this.agents.set(view.gid, view);
    if (old && (old.gid !== view?.gid || !view.goal.adaptive)) this.agents.delete(old.gid);
    this.managing?.manager.review();
    this.managing?.balancer.review();
  }

  /** Meters the messages that an adaptive agent's leader takes. */
  count(leader: Leader, sender: string, messages: number): void {
    this.adviceHandler.count(leader, sender, messages);
  }

  /** This server has lost another without warning. */
  noteFailure(server: string): void {
    this.failures.note(server);
  }

  /** A server has come, gone or changed. */
  serversChanged(): void {
    const { id, views, peers } = this.parts;
    [this.managerId] = [...views.servers.keys()]
      .filter((one) => peers.state(one) !== 'down')
      .sort();
    if (this.managerId === id) {
      this.managing ??= this.startManaging();
      this.managing.manager.review();
      this.managing.balancer.serversChanged();
    } else {
      this.managing?.scope.close();
      this.managing = undefined;
    }
  }

  answer<Op extends keyof ManagerRequests>(
    from: string,
    op: Op,
    body: ManagerRequests[Op][0],
  ): ReturnType<Handlers[Op]> | null {
    return from === this.managerId ? (this.handlers[op](body) as ReturnType<Handlers[Op]>) : null;
  }

  private startManaging(): NonNullable<Adaptation['managing']> {
    const { parts, settings, agents } = this;
    const scope = new Scope(parts.scope);
    const ask: AskServer = async (server, op, body, ms) => {
      if (scope.closed) return undefined;
      const answer =
        server === parts.id
          ? this.answer(server, op, body)
          : parts.peers.link(server)?.request(op, body);
      const settled = Promise.resolve(answer as ManagerRequests[typeof op][1] | null | undefined);
      return (await within(scope, ms, settled).catch(() => undefined)) ?? undefined;
    };
    return {
      scope,
      manager: new Manager(parts, scope, settings, agents, ask),
      balancer: new Balancer(parts, scope, agents, ask),
    };
  }
}
