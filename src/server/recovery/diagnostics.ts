/** Finds out why a group has no leader, by asking its members what they hold. */
import { DarxError } from '../../base/errors.js';
import { within } from '../../base/scope.js';
import { ask, type ReplicantReport } from '../../replication/peer-protocol.js';
import { ReplicationPolicy } from '../../replication/strategy/policy.js';
import { acceptsRollback, type Member, type View } from '../../replication/view/view.js';
import { ping } from '../startup/ping.js';
import type { ServerRuntime } from '../runtime.js';

const POLL_MS = 1000;
/** One knock serves all the agents of a server that are asked about in this time. */
const PING_KEPT_MS = 500;

type Standing = ReplicantReport | 'gone' | 'absent';

export class Diagnostics {
  private readonly pings = new Map<string, Promise<boolean>>();

  constructor(private readonly runtime: ServerRuntime) {}

  /** Why the group cannot have a leader as things stand, if it cannot. */
  async diagnose(view: View): Promise<DarxError | undefined> {
    const { name, members } = view;
    const standings = await Promise.all(members.map((member) => this.standingOf(view, member)));
    const serversThat = (test: (standing: Standing) => boolean): string[] =>
      members.filter((_, i) => test(standings[i]!)).map(({ server }) => server);
    const policy = new ReplicationPolicy(view, this.runtime, this.runtime.scope);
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
  async poll({ gid, leader }: View, server: string): Promise<ReplicantReport | null | undefined> {
    const { id, groups, peers, scope } = this.runtime;
    if (server === id) return groups.get(gid)?.holding ?? null;
    const link = peers.link(server);
    const answer = link && within(scope, POLL_MS, ask(link, 'poll', { gid, leader }));
    return (await answer?.catch(() => undefined))?.holding;
  }

  /** Whether it kept its data in memory, and its process is surely gone. Silence proves nothing. */
  private hasDied(server: string): Promise<boolean> | boolean {
    const { env, network, views, scope } = this.runtime;
    const record = views.servers.get(server);
    if (!record || record.durable) return false;
    let verdict = this.pings.get(record.run);
    if (!verdict) {
      verdict = ping(env, network, record.address).then((answer) => {
        scope.after(PING_KEPT_MS, () => this.pings.delete(record.run));
        return answer === 'nobody' || (answer !== undefined && answer.run !== record.run);
      });
      this.pings.set(record.run, verdict);
    }
    return verdict;
  }
}
