/** Tells clients where an agent's leader is, or why it has none and what can be done about that. */
import { DarxError } from '../base/errors.js';
import { within } from '../base/scope.js';
import { suggest } from '../base/suggest.js';
import type { Route } from '../client/protocol.js';
import { ask, type Holding } from '../replication/peer-protocol.js';
import { ReplicationPolicy } from '../replication/policy.js';
import { acceptsRollback, comparePositions, type Member, type View } from '../replication/view.js';
import { knock } from './knock.js';
import type { Station } from './station.js';

/** A client that waits this long has tried several times, and is owed a closer look. */
const LONGEST_WAIT_MS = 500;
const LEAST_AWAY_MS = 200;
const RUSH_WAIT_MS = 5000;
const POLL_MS = 1000;
/** With more agents than this, looking for the nearest name would cost too much. */
const MOST_SUGGESTED_FROM = 10_000;

type Standing = Holding | 'gone' | 'absent';

export class Locator {
  private readonly knocks = new Map<string, Promise<boolean>>();

  constructor(private readonly station: Station) {}

  /** `known` is the life of the agent that the asker has dealt with, if that matters to it. */
  async locate(name: string, after: number, waitMs: number, known?: string): Promise<Route> {
    const { views, peers, scope } = this.station;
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
      const limitMs = views.rush && away ? RUSH_WAIT_MS : Math.min(patienceMs, LONGEST_WAIT_MS);
      const leftMs = began + limitMs - scope.monotonic();
      if (leftMs >= 1) await views.nextChange(name, leftMs);
      else {
        const trouble = waitMs >= LONGEST_WAIT_MS ? await this.diagnose(view) : undefined;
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

  /** Has the best copy that can be reached lead, whatever it lacks. */
  async acceptLoss(name: string): Promise<void> {
    const { views, peers, id } = this.station;
    const view = await this.fetch(name);
    if (!(await this.diagnose(view))) {
      const text = `Agent "${name}" has an up-to-date replicant, so there is no loss to accept.`;
      throw new DarxError('CONFLICT', text);
    }
    const asked = [...views.servers.keys()].map(async (server) => ({
      server,
      holding: await this.poll(view, server),
    }));
    const copies = (await Promise.all(asked)).filter(
      ({ holding }) => holding?.position && !holding.unfit,
    );
    const [best] = copies.sort((a, b) =>
      comparePositions(b.holding!.position!, a.holding!.position!),
    );
    if (!best) {
      const text = `No server that is up has a usable copy of agent "${name}". Terminate it, and restore it from a backup.`;
      throw new DarxError('AGENT_LOST', text);
    }
    if (best.server === id) return this.seize(view.gid, view.revision);
    const link = peers.link(best.server);
    if (!link) throw new DarxError('UNAVAILABLE', `Server ${best.server} is out of reach.`);
    await link.request('seize', { gid: view.gid, revision: view.revision });
  }

  /** The choice holds for that revision of the view only: a later one may have lost nothing. */
  async seize(gid: string, revision: number): Promise<void> {
    const group = this.station.groups.get(gid);
    if (group?.view?.revision === revision) await group.takeOver('accept-loss');
    if (!group?.leader) throw new DarxError('UNAVAILABLE', 'The chosen copy could not take over.');
  }

  /** Frees the name of an agent that is lost. */
  async bury(name: string): Promise<void> {
    const { views } = this.station;
    const view = await views.fetch(name);
    if (!view) return;
    const lost = (await this.diagnose(view))?.code === 'AGENT_LOST';
    if (lost && (await views.swap(view, null, () => false)) === null) return;
    throw new DarxError('UNAVAILABLE', `Agent "${name}" may not be lost after all.`);
  }

  private async fetch(name: string): Promise<View> {
    const { views } = this.station;
    const view = await views.fetch(name);
    if (view) return view;
    const hint = views.views.size <= MOST_SUGGESTED_FROM ? suggest(name, views.views.keys()) : '';
    throw new DarxError(
      'UNKNOWN_AGENT',
      `There is no agent "${name}".${hint || ' Start it with startTask.'}`,
    );
  }

  /** Why the group cannot have a leader as things stand, if it cannot. */
  private async diagnose(view: View): Promise<DarxError | undefined> {
    const { name, members } = view;
    const standings = await Promise.all(members.map((member) => this.standingOf(view, member)));
    const serversThat = (test: (standing: Standing) => boolean): string[] =>
      members.filter((_, i) => test(standings[i]!)).map(({ server }) => server);
    const policy = new ReplicationPolicy(view, this.station.id, this.station.scope);
    const enough = (servers: string[]): boolean =>
      policy.canRecoverFrom(servers) || (acceptsRollback(view) && servers.length > 0);
    const wayOut = `\`darx recover --accept-loss\` goes on from an older copy, if there is one.`;

    if (!enough(serversThat((standing) => standing !== 'gone'))) {
      const gone = serversThat((standing) => standing === 'gone').join(', ');
      const text = `Agent "${name}" is lost: its data on ${gone} is gone. ${wayOut} Terminating it frees its name.`;
      return new DarxError('AGENT_LOST', text);
    }
    if (view.dormant) {
      const text = `Agent "${name}" waits for its restore to end. If that was cut short, repeat it.`;
      return new DarxError('UNAVAILABLE', text);
    }
    if (!enough(serversThat((standing) => typeof standing === 'object'))) {
      const absent = serversThat((standing) => standing === 'absent').join(', ');
      const text = `Agent "${name}" waits for ${absent}, which may hold acknowledged messages that no other has. ${wayOut}`;
      return new DarxError('UNAVAILABLE', text);
    }
    if (serversThat((standing) => typeof standing === 'object' && !standing.unfit).length > 0)
      return undefined;
    const reasons = standings.flatMap((standing, i) =>
      typeof standing === 'object' ? [`${members[i]!.server} cannot, as ${standing.unfit}`] : [],
    );
    const failed = standings.every((one) => one === 'gone' || (one !== 'absent' && one.failed));
    const text = `No server can lead agent "${name}": ${reasons.join('; ')}.`;
    return new DarxError(failed ? 'MIGRATION_FAILED' : 'UNAVAILABLE', text);
  }

  private async standingOf(view: View, { server, rid }: Member): Promise<Standing> {
    const holding = await this.poll(view, server);
    if (holding === undefined) return (await this.hasDied(server)) ? 'gone' : 'absent';
    return holding?.rid === rid && holding.position ? holding : 'gone';
  }

  /** Null if the server has no copy, and undefined if it does not say. */
  private async poll({ gid, leader }: View, server: string): Promise<Holding | null | undefined> {
    const { id, groups, peers, scope } = this.station;
    if (server === id) return groups.get(gid)?.holding ?? null;
    const link = peers.link(server);
    const answer = link && within(scope, POLL_MS, ask(link, 'poll', { gid, leader }));
    return (await answer?.catch(() => undefined))?.holding;
  }

  /** Whether it kept its data in memory, and its process is surely gone. Silence proves nothing. */
  private hasDied(server: string): Promise<boolean> | boolean {
    const { env, network, views, scope } = this.station;
    const record = views.servers.get(server);
    if (!record || record.durable) return false;
    let verdict = this.knocks.get(record.run);
    if (!verdict) {
      verdict = knock(env, network, record.address).then((answer) => {
        scope.after(LONGEST_WAIT_MS, () => this.knocks.delete(record.run));
        return answer === 'nobody' || (answer !== undefined && answer.run !== record.run);
      });
      this.knocks.set(record.run, verdict);
    }
    return verdict;
  }
}
