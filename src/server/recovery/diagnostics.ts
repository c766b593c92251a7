/** Finds out why a group has no leader, by asking its members what they hold. */
import type { Env } from '../../base/env.js';
import { DarxError } from '../../base/errors.js';
import { within, type Scope } from '../../base/scope.js';
import type { Peers } from '../../membership/peers.js';
import { ask, type ReplicantReport } from '../../replication/peer-protocol.js';
import { ReplicationPolicy, type PolicyOwner } from '../../replication/strategy/policy.js';
import { acceptsRollback, type Member, type View } from '../../replication/view/view.js';
import type { Network } from '../../transport/network.js';
import type { GroupTable } from '../group-table.js';
import type { ViewCache } from '../names/view-cache.js';
import { ping } from '../startup/ping.js';

const POLL_MS = 1000;
/** One ping serves all the agents of a server that are asked about in this time. */
const PING_KEPT_MS = 500;

export interface DiagnosticsParts extends PolicyOwner {
  readonly env: Env;
  readonly scope: Scope;
  readonly network: Network;
  readonly views: Pick<ViewCache, 'servers'>;
  readonly peers: Pick<Peers, 'link'>;
  readonly groups: Pick<GroupTable, 'get'>;
}

/** What a server says that it holds of a group. */
export type PollResult =
  { kind: 'copy'; report: ReplicantReport } | { kind: 'none' } | { kind: 'silent' };

/** A member's data is at hand, is gone for good, or may come back with its server. */
type Standing =
  { kind: 'present'; report: ReplicantReport } | { kind: 'gone' } | { kind: 'absent' };

export class Diagnostics {
  private readonly pings = new Map<string, Promise<boolean>>();

  constructor(private readonly parts: DiagnosticsParts) {}

  /** Why the group cannot have a leader as things stand, if it cannot. */
  async diagnose(view: View): Promise<DarxError | undefined> {
    const { name, members } = view;
    const noun = view.range ? 'Shard' : 'Agent';
    const standings = await Promise.all(members.map((member) => this.standingOf(view, member)));
    const serversThat = (test: (standing: Standing) => boolean): string[] =>
      members.filter((_, i) => test(standings[i]!)).map(({ server }) => server);
    const policy = new ReplicationPolicy(view, this.parts, this.parts.scope);
    const enough = (servers: string[]): boolean =>
      policy.canRecoverFrom(servers) || (acceptsRollback(view) && servers.length > 0);
    const wayOut = `\`darx recover --accept-loss\` goes on from an older copy, if there is one.`;

    if (!enough(serversThat(({ kind }) => kind !== 'gone'))) {
      const gone = serversThat(({ kind }) => kind === 'gone').join(', ');
      const end = view.range ? 'gives up all its agents, and leaves it empty' : 'frees its name';
      const text = `${noun} "${name}" is lost: its data on ${gone} is gone. ${wayOut} Terminating it ${end}.`;
      return new DarxError('AGENT_LOST', text);
    }
    if (view.dormant && view.range) {
      const text = `Shard "${name}" waits for the others of ${view.type}. Any message to the type makes them.`;
      return new DarxError('UNAVAILABLE', text);
    }
    if (view.dormant) {
      const promoted = view.life !== null && view.goal.change === '';
      const text = promoted
        ? `Agent "${name}" waits for its shard to finish moving it to a group of its own.`
        : `Agent "${name}" waits for its restore to end. If that was cut short, repeat it.`;
      return new DarxError('UNAVAILABLE', text);
    }
    if (!enough(serversThat(({ kind }) => kind === 'present'))) {
      const absent = serversThat(({ kind }) => kind === 'absent').join(', ');
      const text = `${noun} "${name}" waits for ${absent}, which may hold acknowledged messages that no other has. ${wayOut}`;
      return new DarxError('UNAVAILABLE', text);
    }
    if (serversThat((standing) => standing.kind === 'present' && !standing.report.unfit).length > 0)
      return undefined;
    const reasons = standings.flatMap((standing, i) =>
      standing.kind === 'present'
        ? [`${members[i]!.server} cannot, as ${standing.report.unfit}`]
        : [],
    );
    const failed = standings.every(
      (one) => one.kind === 'gone' || (one.kind === 'present' && one.report.failed),
    );
    const text = `No server can lead ${noun.toLowerCase()} "${name}": ${reasons.join('; ')}.`;
    return new DarxError(failed ? 'MIGRATION_FAILED' : 'UNAVAILABLE', text);
  }

  private async standingOf(view: View, { server, rid }: Member): Promise<Standing> {
    const answer = await this.poll(view, server);
    if (answer.kind === 'silent') return { kind: (await this.hasDied(server)) ? 'gone' : 'absent' };
    const present = answer.kind === 'copy' && answer.report.rid === rid && answer.report.position;
    return present ? { kind: 'present', report: answer.report } : { kind: 'gone' };
  }

  async poll({ gid, leader }: View, server: string): Promise<PollResult> {
    const { id, groups, peers, scope } = this.parts;
    const said = (report: ReplicantReport | null | undefined): PollResult =>
      report ? { kind: 'copy', report } : { kind: 'none' };
    if (server === id) return said(groups.get(gid)?.holding);
    const link = peers.link(server);
    const asked = link && within(scope, POLL_MS, ask(link, 'poll', { gid, leader }));
    const answer = await asked?.catch(() => undefined);
    return answer ? said(answer.holding) : { kind: 'silent' };
  }

  /** Whether it kept its data in memory, and its process is surely gone. Silence proves nothing. */
  private hasDied(server: string): Promise<boolean> | boolean {
    const { env, network, views, scope } = this.parts;
    const record = views.servers.get(server);
    if (!record || record.durable) return false;
    let verdict = this.pings.get(record.run);
    if (!verdict) {
      verdict = ping(env, network, record.address).then((answer) => {
        scope.after(PING_KEPT_MS, () => this.pings.delete(record.run));
        return (
          answer.kind === 'refused' || (answer.kind === 'answered' && answer.run !== record.run)
        );
      });
      this.pings.set(record.run, verdict);
    }
    return verdict;
  }
}
