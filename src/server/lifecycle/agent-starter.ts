/**
 * Starts agents. The name is reserved and the replicants are built first, and the view is created
 * last. So an agent that exists at all has its replicants, and of racing starts only one wins.
 */
import { Agent, type AgentServices } from '../../agent/agent.js';
import { splitName } from '../../agent/api/keys.js';
import { isShardName, type HashRange } from '../../agent/shard/shard-name.js';
import type { Senders } from '../../agent/shard/tombstone.js';
import { chunksOf } from '../../agent/snapshot.js';
import { checkStartRequest, type StartRequest } from '../../agent/api/start-options.js';
import { messageOf } from '../../base/assert.js';
import { invalid } from '../../base/check.js';
import { DarxError } from '../../base/errors.js';
import { nearlyFull } from '../../base/heap-room.js';
import { randomId } from '../../base/random.js';
import { sleep, type Scope } from '../../base/scope.js';
import { suggest } from '../../base/suggest.js';
import type { Router } from '../../client/router.js';
import type { Peers } from '../../membership/peers.js';
import { tell } from '../../replication/peer-protocol.js';
import {
  goalOf,
  strategyAt,
  subclassesIn,
  type Goal,
  type View,
} from '../../replication/view/view.js';
import { started } from '../clients/read-barrier.js';
import type { GroupTable } from '../group-table.js';
import type { ShardMap } from '../names/shard-map.js';
import type { ViewCache } from '../names/view-cache.js';
import type { DiskMonitor } from '../placement/disk-monitor.js';
import type { Placer } from '../placement/placement.js';
import { installBackups } from './initial-snapshot.js';
import { LONGEST_WAIT_MS, type Locator } from '../names/locator.js';

const PEERS_POLL_MS = 10;
const CLAIM_MS = 3000;

export interface NewGroup {
  name: string;
  type: string;
  chunks: Uint8Array[];
  goal: Goal;
  /** The agent that the chunks were made of. */
  agent?: Agent;
  /** For a shard. */
  range?: HashRange;
}

export interface CreateOptions {
  /** The name must have been free since this revision. */
  asOf: number;
  dormant: boolean;
  /** For a promotion: the servers of the shard, which are preferred. */
  promotedFrom?: readonly string[];
}

/** Unless the group was created, another group has the name, or a keyed agent. */
export type Creation = 'created' | 'taken' | 'keyed';

/** What the shards say to a start by name: a keyed agent has it, or here are the key's senders. */
type ShardAnswer =
  { kind: 'no-shards' } | { kind: 'keyed' } | { kind: 'granted'; senders: Senders };

export interface AgentStarterParts extends AgentServices {
  readonly id: string;
  readonly address: string;
  readonly scope: Scope;
  readonly views: ViewCache;
  readonly shards: Pick<ShardMap, 'fetch'>;
  readonly router: Pick<Router, 'askLeader'>;
  readonly peers: Peers;
  readonly placement: Placer;
  readonly groups: GroupTable;
  readonly locator: Pick<Locator, 'locate'>;
  readonly disk: Pick<DiskMonitor, 'synced'>;
}

export class AgentStarter {
  /** The creations that are under way here, by name. */
  private readonly creating = new Map<string, Promise<Creation>>();

  constructor(private readonly parts: AgentStarterParts) {}

  /**
   * The address of the agent's leader, or of the server that should become it. `avoid` holds the
   * addresses at which the start has failed, the latest last. Each gets its turn again.
   */
  async place(name: string, type: string, avoid: readonly string[]): Promise<string> {
    const { views, placement, locator } = this.parts;
    const view = views.get(name);
    if (view?.dormant) return this.parts.address;
    if (view && (await this.isOfType(view, type)))
      return (await locator.locate({ name, after: 0, waitMs: LONGEST_WAIT_MS })).address;
    await this.peersKnown();
    const hosts = placement.hosts(type);
    // Old code must not lead state that newer code has made.
    const newest = Math.max(...hosts.map(({ id }) => placement.versionAt(id, type)));
    const able = hosts.map(({ id }) => id).filter((id) => placement.versionAt(id, type) === newest);
    const fit = able.filter((id) => !placement.isNearlyFull(id));
    if (fit.length === 0 && able.length > 0) throw nearlyFull(able, `"${name}"`);
    const triedAt = (id: string): number => avoid.indexOf(views.servers.get(id)!.address);
    const earliest = Math.min(...fit.map(triedAt));
    const server = placement.chooseLeader(
      name,
      fit.filter((id) => triedAt(id) === earliest),
    );
    if (server !== undefined) return views.servers.get(server)!.address;
    const known = views.types();
    const hung = [...views.servers.keys()].filter(
      (id) => placement.hasHungDisk(id) && placement.versionAt(id, type) > 0,
    );
    if (hung.length > 0) {
      const text = `No server can take a new ${type}: the disk hangs on ${hung.join(', ')}.`;
      throw new DarxError('UNAVAILABLE', text);
    }
    if (known.includes(type))
      throw new DarxError('UNAVAILABLE', `No server with the code for ${type} is up.`);
    throw unknownType(type, known);
  }

  /** Resolves with what `onStart` threw, or with null once it has committed. */
  async start(unchecked: StartRequest, asOf: number): Promise<Uint8Array | null> {
    const request = checkStartRequest(unchecked);
    const { name, type } = request;
    const { views, groups } = this.parts;
    if (isShardName(name)) throw invalid("An agent's name", 'none that darx gives to shards', name);
    if (!views.get(name) && !this.creating.has(name)) {
      this.creating.set(
        name,
        this.createAgent(request, asOf).finally(() => this.creating.delete(name)),
      );
    }
    if ((await this.creating.get(name)) === 'keyed') {
      const actual = splitName(name)?.type;
      if (actual === type) return null;
      throw otherType(name, actual, type);
    }
    const view = views.get(name);
    const leader = view && (await this.isOfType(view, type)) && groups.named(name)?.leader;
    if (leader) return started(leader);
    // Named as leader and not leading: this waits a little for a successor, or says why none comes.
    if (view?.leader === this.parts.id)
      await this.parts.locator.locate({ name, after: view.epoch, waitMs: LONGEST_WAIT_MS });
    throw new DarxError('UNAVAILABLE', `Agent "${name}" has no leader yet.`);
  }

  async createGroup(what: NewGroup, options: CreateOptions): Promise<Creation> {
    const { id, env, groups, views, peers, placement } = this.parts;
    const { name, type, goal, agent, range = null } = what;
    const { asOf, dormant, promotedFrom } = options;
    const refusal = placement.refusalOf(type, goal);
    if (refusal) throw refusal;
    await this.peersKnown();
    let { chunks } = what;
    const reserve = (): Promise<number | undefined> =>
      views.reserve(name, asOf).catch(() => undefined);
    const key = range || promotedFrom ? undefined : splitName(name)?.key;
    const reserving = key === undefined ? undefined : reserve();
    if (key !== undefined && (await reserving) !== undefined) {
      const claim = await this.claim(name, key);
      if (claim.kind === 'keyed') {
        void views.release(name).catch(() => {});
        return 'keyed';
      }
      // A retry of what went to the shard comes here. A restored agent has senders of its own.
      if (claim.kind === 'granted' && agent?.ledger.index === 0) {
        agent.ledger.inheritSenders(claim.senders);
        chunks = chunksOf(agent);
      }
    }
    const gid = randomId(env.random);
    const group = groups.create({ gid, name, type, chunks }, agent);
    const [backups, reservation, synced] = await Promise.all([
      installBackups(this.parts, { gid, name, type, chunks }, goal.replicas, promotedFrom),
      reserving ?? reserve(),
      this.parts.disk.synced(),
    ]);
    const members = [{ server: id, rid: group.replicant.rid }, ...backups].map(
      ({ server, rid }, i) => ({
        server,
        rid,
        number: i + 1,
        strategy: strategyAt(goal, server, id),
        zone: subclassesIn(goal).length > 0 ? placement.zoneOf(server) : undefined,
      }),
    );
    const nonce = randomId(env.random, 12);
    const epoch = (group.foundedIn = group.replicant.whole.ledger.epoch + 1);
    const view: View = {
      name,
      gid,
      type,
      epoch,
      nonce,
      leader: id,
      members,
      lastNumber: members.length,
      goal,
      dormant,
      lossBefore: 0,
      range,
      life: agent?.ledger.life ?? null,
      revision: 0,
    };
    const stored =
      reservation === undefined || !synced ? undefined : await views.create(view, reservation);
    if (stored && !dormant) group.leadNewGroup(stored);
    if (stored || group.view) return 'created';
    groups.discard(group);
    for (const { server } of backups) tell(peers.link(server), ['drop', gid, 0]);
    if (views.get(name)) return 'taken';
    if (!synced) throw new DarxError('UNAVAILABLE', `The disk of ${id} hangs.`);
    throw new DarxError('UNAVAILABLE', `The name service has not given the name "${name}" out.`);
  }

  /** Throws unless enough servers can hold a replicant. */
  async checkRoom(name: string, type: string, minInSync: number): Promise<void> {
    const { id, placement, views } = this.parts;
    await this.peersKnown();
    const all = placement.hosts(type).map(({ id }) => id);
    const full = all.filter((id) => placement.isNearlyFull(id));
    // The start is placed again, and refused there if no server has room.
    if (full.includes(id)) throw new DarxError('UNAVAILABLE', `The heap of ${id} is nearly full.`);
    const hosts = all.length;
    if (hosts - full.length >= minInSync) return;
    if (hosts >= minInSync) throw nearlyFull(full, `"${name}"`);
    const text = `Agent "${name}" needs ${minInSync} replicants in sync, and ${hosts} servers can hold one. Start more, or lower minInSync.`;
    throw new DarxError(views.servers.size < minInSync ? 'INVALID_ARGUMENT' : 'UNAVAILABLE', text);
  }

  private async createAgent(request: StartRequest, asOf: number): Promise<Creation> {
    const { parts } = this;
    const { name, args, minInSync } = request;
    const type = parts.types.get(request.type);
    if (!type || !parts.placement.welcomes(parts.id, type.name)) {
      throw new DarxError('UNAVAILABLE', `Server ${parts.id} takes no new ${request.type}.`);
    }
    // This says so soon if the name service is out of reach, where a swap would wait for it.
    if (await parts.views.fetch(name)) return 'taken';
    await this.checkRoom(name, type.name, minInSync);
    const agent = newAgent(() => Agent.create(parts, name, type, args), type.name);
    const group = { name, type: type.name, chunks: chunksOf(agent), goal: goalOf(request), agent };
    return this.createGroup(group, { asOf, dormant: false });
  }

  /** The name is reserved by now, which shards that are made later will see. */
  private async claim(name: string, key: string): Promise<ShardAnswer> {
    const { shards, router } = this.parts;
    const shard = await shards.fetch(name);
    if (!shard) return { kind: 'no-shards' };
    const senders = await router.askLeader(shard.name, 'claim', { key }, { patienceMs: CLAIM_MS });
    return senders ? { kind: 'granted', senders } : { kind: 'keyed' };
  }

  /** False if the view turns out to be gone. */
  private async isOfType({ name, type }: View, wanted: string): Promise<boolean> {
    const actual = type === wanted ? type : (await this.parts.views.fetch(name))?.type;
    if (actual === wanted || actual === undefined) return actual === wanted;
    throw otherType(name, actual, wanted);
  }

  /** Waits for the links to servers that have just joined, which should get their share. */
  private async peersKnown(): Promise<void> {
    const { views, peers, scope } = this.parts;
    while ([...views.servers.keys()].some((id) => peers.state(id) === 'unknown')) {
      await sleep(scope, PEERS_POLL_MS);
    }
  }
}

/** Bundlers make a class's name a minified one, `_Name`, or `Name2` after a clash. */
function renamedHint(...types: string[]): string {
  const renamed = types.some((type) => /^([\w$]{1,3}|_.+|.+\d)$/.test(type));
  return renamed ? ' If a bundler has renamed the class, give it a `static type`.' : '';
}

export function unknownType(type: string, known: string[]): DarxError {
  const listed = [...new Set(known)].filter((one) => !one.startsWith('darx.'));
  const hint = suggest(type, known) || ` They have: ${listed.join(', ') || 'none'}.`;
  const renamed = renamedHint(type, ...listed);
  return new DarxError('UNKNOWN_TYPE', `No server has an agent type "${type}".${hint}${renamed}`);
}

function otherType(name: string, actual: string | undefined, wanted: string): DarxError {
  return new DarxError(
    'CONFLICT',
    `Agent "${name}" is a ${actual}, not a ${wanted}. Choose another name.${renamedHint(wanted, actual ?? '')}`,
  );
}

function newAgent(make: () => Agent, type: string): Agent {
  try {
    return make();
  } catch (error) {
    if (error instanceof DarxError && error.code !== 'UNAVAILABLE') throw error;
    throw new DarxError('LOAD_FAILED', `The constructor of ${type} threw: ${messageOf(error)}`);
  }
}
