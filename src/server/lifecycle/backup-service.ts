/**
 * One client's backups and restores. A backup is a snapshot that is handed out once it is known to
 * be committed. A restore creates a new group on such a snapshot, as a start does on a new agent.
 * The group is dormant until the client activates it, or it would send to agents that are yet to come.
 */
import type { Agent, AgentServices } from '../../agent/agent.js';
import { copyAdmission } from '../../agent/room.js';
import { chunksOf, SnapshotBuilder, SnapshotReader } from '../../agent/snapshot.js';
import { checkStartRequest } from '../../agent/api/start-options.js';
import { specOf } from '../../agent/api/strategy-spec.js';
import { hasCode, messageOf } from '../../base/assert.js';
import { checkCount, checkName, checkNumber } from '../../base/check.js';
import { DarxError } from '../../base/errors.js';
import { randomId } from '../../base/random.js';
import type { BackupHead, BackupPage, ServerRequests } from '../../client/protocol.js';
import type { Leader } from '../../replication/leader/leader.js';
import type { Activation } from '../../replication/runner/runner.js';
import type { Goal } from '../../replication/view/view.js';
import type { ViewCache } from '../names/view-cache.js';
import type { Placer } from '../placement/placement.js';
import type { AgentStarter } from './agent-starter.js';
import type { ShardStarter } from './shard-starter.js';

/** Small enough that an agent keeps serving while a page is made or taken in. */
const CHUNKS_IN_A_PAGE = 4;
const MOST_TRANSFERS = 256;

export interface BackupParts extends AgentServices {
  readonly id: string;
  readonly views: ViewCache;
  readonly placement: Placer;
  readonly starter: Pick<AgentStarter, 'checkRoom' | 'createGroup'>;
  readonly shardStarter: Pick<ShardStarter, 'startType'>;
}

export class BackupService {
  private readonly outgoing = new Map<number, SnapshotReader>();
  private readonly incoming = new Map<number, { head: BackupHead; builder: SnapshotBuilder }>();

  constructor(private readonly parts: BackupParts) {}

  /** `confirm` resolves once all that the leader holds at the time of its call is committed. */
  async begin(
    transfer: number,
    { replicant, tracker }: Leader,
    { agent, gid }: Activation,
    confirm: () => Promise<unknown>,
  ): Promise<BackupPage> {
    const { name } = agent;
    const { type } = replicant;
    const head = { name, type, gid, version: agent.ledger.version, goal: tracker.view.goal };
    this.makeRoom(transfer);
    this.outgoing.set(transfer, new SnapshotReader(agent));
    await confirm();
    return { ...this.next(transfer), head };
  }

  next(transfer: number): BackupPage {
    const reader = this.outgoing.get(transfer);
    if (!reader) throw unknownTransfer();
    const chunks: Uint8Array[] = [];
    while (chunks.length < CHUNKS_IN_A_PAGE) {
      const chunk = reader.next(this.parts.env.limits.chunkBytes);
      if (!chunk) {
        this.abandon(transfer);
        return { head: null, chunks, last: true };
      }
      chunks.push(chunk);
    }
    return { head: null, chunks, last: false };
  }

  async restore({ transfer, id, page }: ServerRequests['restore'][0]): Promise<boolean> {
    if (page.head) {
      const { name, type } = page.head;
      const admit = copyAdmission({ services: this.parts, name });
      const builder = new SnapshotBuilder(
        this.parts,
        checkName("An agent's name", name),
        type,
        admit,
      );
      this.makeRoom(transfer);
      this.incoming.set(transfer, { head: page.head, builder });
    }
    const { head, builder } = this.incoming.get(transfer) ?? {};
    if (!head || !builder) throw unknownTransfer();
    let agent: Agent;
    try {
      for (const chunk of page.chunks) builder.add(chunk);
      if (!page.last) return false;
      agent = builder.finish();
      agent.ledger.descendFrom(checkName("A group's id", head.gid));
      agent.ledger.life &&= randomId(this.parts.env.random);
      checkCount('Its epoch', agent.ledger.epoch, 0);
      checkCount('Its index', agent.ledger.index, 0);
    } catch (error) {
      this.abandon(transfer);
      if (hasCode(error, 'LIMIT_EXCEEDED')) throw error;
      throw new DarxError('INVALID_ARGUMENT', `That is no agent's snapshot: ${messageOf(error)}`);
    }
    this.abandon(transfer);
    // A promoted agent leaves a forward in its shard.
    if (agent.ledger.life) await this.parts.shardStarter.startType(head.type);
    return this.createGroup(agent, head.type, this.goalFor(head, checkName("A restore's id", id)));
  }

  abandon(transfer: number): void {
    this.outgoing.get(transfer)?.close();
    this.outgoing.delete(transfer);
    this.incoming.delete(transfer);
  }

  close(): void {
    for (const transfer of this.outgoing.keys()) this.abandon(transfer);
  }

  private makeRoom(transfer: number): void {
    this.abandon(transfer);
    if (this.outgoing.size + this.incoming.size < MOST_TRANSFERS) return;
    const text = 'This client has too many backups and restores under way. Run one at a time.';
    throw new DarxError('LIMIT_EXCEEDED', text);
  }

  private async createGroup(agent: Agent, type: string, goal: Goal): Promise<boolean> {
    const { id, views, starter, placement } = this.parts;
    const { name, ledger } = agent;
    if (!(await views.fetch(name))) {
      if (!placement.welcomes(id, type) || placement.versionAt(id, type) < ledger.version) {
        const text = `No server that is up takes version ${ledger.version} of ${type}.`;
        throw new DarxError('UNAVAILABLE', text);
      }
      await starter.checkRoom(name, type, goal.minInSync);
      const group = { name, type, chunks: chunksOf(agent), goal, agent };
      const options = { asOf: Infinity, dormant: true };
      if ((await starter.createGroup(group, options)) === 'created') return true;
    }
    // If the answer to an earlier try was lost, the agent that has the name is this very one.
    return views.get(name)?.goal.change === goal.change;
  }

  /** Choices of servers carry over only where this cluster has a server of that id. */
  private goalFor({ name, type, goal }: BackupHead, change: string): Goal {
    const known = (server: string | null): boolean =>
      server !== null && this.parts.views.servers.has(server);
    const { replicas } = checkStartRequest({ ...goal, name, type, args: NONE, minInSync: 1 });
    return {
      ...goal,
      minInSync: checkCount('minInSync', goal.minInSync, 1, replicas),
      strategy: specOf(goal.strategy),
      pins: goal.pins
        .filter(([server]) => known(server))
        .map(([server, strategy]) => [server, strategy && specOf(strategy)]),
      banned: goal.banned.filter(known),
      leaderPin: known(goal.leaderPin) ? goal.leaderPin : null,
      criticality:
        goal.criticality === null ? null : checkNumber('Criticality', goal.criticality, 0, 1),
      reason: 'As it was backed up.',
      change,
    };
  }
}

const NONE = new Uint8Array(0);

/** Throws unless some server, up or not, can lead state of this version. */
export function checkCode({ views, placement }: BackupParts, type: string, version: number): void {
  const versions = [...views.servers.keys()].map((id) => placement.versionAt(id, type));
  const newest = Math.max(0, ...versions);
  if (newest >= version) return;
  const wayOut = 'Nothing is restored. Start the servers with that code, or name other agents.';
  throw newest === 0
    ? new DarxError('UNKNOWN_TYPE', `No server has the backup's agent type "${type}". ${wayOut}`)
    : new DarxError(
        'INCOMPATIBLE',
        `The backup has state of version ${version} of ${type}, and the servers have version ${newest}. ${wayOut}`,
      );
}

function unknownTransfer(): DarxError {
  return new DarxError('UNAVAILABLE', 'The server knows no such transfer.');
}
