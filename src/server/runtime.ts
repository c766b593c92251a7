/** Wires the parts of one server together. Each part declares what it needs, and none imports this. */
import type { Logger } from 'winston';
import type { EventKind } from '../base/event-kinds.js';
import type { AgentServices } from '../agent/agent.js';
import type { ReplicatedLog, AgentSender } from '../agent/executor/leader-services.js';
import type { Ledger } from '../agent/ledger/ledger.js';
import { Pacer } from '../agent/executor/pacer.js';
import type { StrategyClass } from '../agent/api/strategy-spec.js';
import type { TaskType } from '../agent/api/task-type.js';
import type { AwakeSet } from '../agent/shard/awake-set.js';
import { Batcher } from '../base/batcher.js';
import type { Env } from '../base/env.js';
import { DarxError } from '../base/errors.js';
import { randomId } from '../base/random.js';
import type { Scope } from '../base/scope.js';
import { Router } from '../client/router.js';
import { Peers, type PeerState } from '../membership/peers.js';
import type { NameService } from '../naming/name-service.js';
import { Semaphore } from '../base/semaphore.js';
import type { TestHooks } from '../replication/test-hooks.js';
import type { GroupServices, OwnGroups } from '../replication/group-services.js';
import type { Store } from '../storage/store.js';
import type { Network, Pipe } from '../transport/network.js';
import { Adaptation } from './adaptation/adaptation.js';
import type { AdaptiveSettings } from './adaptation/options.js';
import { RoutedSender } from './messaging/routed-sender.js';
import { ClientSession } from './clients/client-session.js';
import { DeadlockDetector } from './messaging/deadlock-detector.js';
import { ViewCache } from './names/view-cache.js';
import { DiskMonitor } from './placement/disk-monitor.js';
import { HeapMonitor, type HeapReport } from './placement/heap-monitor.js';
import { Diagnostics } from './recovery/diagnostics.js';
import { Evacuation } from './placement/evacuation.js';
import { AgentStarter } from './lifecycle/agent-starter.js';
import { GroupTable } from './group-table.js';
import { RestoredAgentSender } from './messaging/restored-agent-sender.js';
import type { Memory } from './startup/stored-data.js';
import { localPipes } from './messaging/local-pipe.js';
import { ownGroups } from './lifecycle/own-groups.js';
import { ShardStarter } from './lifecycle/shard-starter.js';
import { ShardMap } from './names/shard-map.js';
import { Locator } from './names/locator.js';
import type { ServerRecord } from './names/name-keys.js';
import { answerPeer, hearPeer } from './peer-service.js';
import { Placer } from './placement/placement.js';
import { Metrics } from './metrics.js';

/** How long others bear the silence of a server that runs a handler which may block it. */
const GRACE_MS = 20_000;

export interface RuntimeParts {
  id: string;
  /** As others reach this server. */
  address: string;
  cluster: string;
  memory: Memory | undefined;
  /** Its clock is the scope. */
  services: AgentServices;
  scope: Scope;
  network: Network;
  store: Store;
  names: NameService;
  strategies: ReadonlyMap<string, StrategyClass>;
  adaptive: AdaptiveSettings;
  testHooks: TestHooks | undefined;
  /** The server cannot go on. */
  fail(error: DarxError): void;
}

export class ServerRuntime implements GroupServices {
  readonly id: string;
  readonly address: string;
  readonly env: Env;
  readonly types: ReadonlyMap<string, TaskType>;
  readonly agentLog: ((agent: string) => Logger) | undefined;
  readonly awake: AwakeSet;
  readonly scope: Scope;
  readonly network: Network;
  readonly store: Store;
  readonly testHooks: TestHooks | undefined;
  readonly metrics: Metrics;
  /** This server as its groups see it. */
  readonly services: GroupServices = this;
  readonly counters: Metrics;
  readonly pacer: Pacer;
  readonly transfers: Semaphore;
  readonly views: ViewCache;
  readonly shards: ShardMap;
  readonly peers: Peers;
  readonly placement: Placer;
  readonly adaptation: Adaptation;
  readonly router: Router;
  readonly deadlocks: DeadlockDetector;
  readonly disk: DiskMonitor;
  private readonly heap: HeapMonitor;
  readonly groups: GroupTable;
  readonly starter: AgentStarter;
  readonly shardStarter: ShardStarter;
  readonly ownGroups: OwnGroups;
  readonly locator: Locator;
  readonly diagnostics: Diagnostics;
  readonly evacuation: Evacuation;
  private readonly sessions = new Set<ClientSession>();
  /** Whether the name service has shown this run as the holder of its id. */
  private registered = false;
  private readonly batcher: Batcher;
  private readonly suspected = new Set<string>();
  private graces = 0;
  private lastFeed = 0;

  constructor(private readonly parts: RuntimeParts) {
    const { id, address, cluster, network } = parts;
    const { env } = parts.services;
    ({ id: this.id, address: this.address, scope: this.scope } = parts);
    ({ network: this.network, store: this.store, testHooks: this.testHooks } = parts);
    ({ env: this.env, types: this.types, agentLog: this.agentLog } = parts.services);
    this.awake = parts.services.awake;
    this.counters = this.metrics = new Metrics(env, id, randomId(env.random), () =>
      this.groups.all(),
    );
    this.batcher = new Batcher(this.scope);
    this.pacer = new Pacer(env.clock);
    this.transfers = new Semaphore(env.limits.transfers);
    this.views = new ViewCache(
      { ...parts, env },
      {
        view: (view, old, ended) => {
          this.placement.count(old, -1);
          this.placement.count(view, 1);
          this.shards.viewChanged(view, old);
          this.groups.viewChanged(view, old, ended);
          this.adaptation.viewChanged(view, old);
          this.shardStarter.viewChanged(view);
          if (view?.leader === id) this.evacuation.noteLead(view);
        },
        server: (server, record) => this.serverChanged(server, record),
        tombstone: (gid) => this.groups.noteTombstone(gid),
        reset: () => this.groups.sweep(),
      },
    );
    this.shards = new ShardMap(this.views);
    this.peers = new Peers(
      env,
      network,
      { id, cluster, run: this.metrics.run },
      {
        changed: (peer, state, why) => this.peerChanged(peer, state, why),
        notice: (from, notice, link) => hearPeer(this, from, notice, link),
        request: (from, op, body, link) => answerPeer(this, from, op, body, link),
      },
    );
    this.placement = new Placer(env.clock, this.views, this.peers);
    this.router = new Router(env, (to) => this.dial(to), [address]);
    this.deadlocks = new DeadlockDetector(this.router);
    this.disk = new DiskMonitor(env, this.store, (hung) => {
      for (const link of this.peers.allLinks()) link.send([hung ? 'disk-hangs' : 'disk-works']);
      this.diskChanged(id, hung);
    });
    this.heap = new HeapMonitor(env, this.awake, this.peers, (report) =>
      this.heapChanged(id, report),
    );

    const { scope, store, strategies } = parts;
    const { views, peers, placement, metrics, disk, services, shards, router } = this;
    const groups = new GroupTable({ id, env, scope, store, views, placement, metrics, services });
    const diagnostics = new Diagnostics({
      id,
      strategies,
      env,
      scope,
      network,
      views,
      peers,
      groups,
    });
    const startType = (type: string): Promise<void> => this.shardStarter.startType(type);
    const locator = new Locator({ scope, views, shards, peers, groups, diagnostics, startType });
    const common = { id, scope, views, peers, placement, groups };
    this.groups = groups;
    this.diagnostics = diagnostics;
    this.locator = locator;
    const starting = { ...common, ...parts.services, shards, router, metrics };
    const starter = (this.starter = new AgentStarter({ ...starting, address, locator, disk }));
    this.shardStarter = new ShardStarter({ ...starting, starter });
    this.ownGroups = ownGroups({ ...starting, starter });
    this.evacuation = new Evacuation({ ...common, store, services });
    this.adaptation = new Adaptation({ ...common, env, services }, parts.adaptive);
  }

  get strategies(): ReadonlyMap<string, StrategyClass> {
    return this.parts.strategies;
  }

  get addresses(): string[] {
    return [...this.views.servers.values()].map(({ address }) => address);
  }

  acceptClient(pipe: Pipe): void {
    const session: ClientSession = new ClientSession(this, pipe, () =>
      this.sessions.delete(session),
    );
    this.sessions.add(session);
  }

  soon(callback: () => void): void {
    this.batcher.soon(callback);
  }

  hurry(gid: string): void {
    const group = this.groups.get(gid);
    if (group) this.groups.reviews.hurry(group);
  }

  note(kind: EventKind, agent: string, message: string): void {
    this.metrics.note(kind, agent, message);
  }

  inTouch(agent: string): Promise<boolean> {
    return this.locator.inTouch(agent);
  }

  nextFeedId(): number {
    return ++this.lastFeed;
  }

  observeCommit(ms: number): void {
    this.metrics.observeCommit(ms);
  }

  beginGrace(): () => void {
    this.graces++;
    this.announceBusy(GRACE_MS);
    return () => --this.graces === 0 && this.announceBusy(0);
  }

  senderFor(gid: string, ledger: Ledger, log: ReplicatedLog): AgentSender {
    const open = (author: string): AgentSender =>
      new RoutedSender(this.router, author, log, () => ledger.phase === 'ended');
    if (!ledger.forebears) return open(gid);
    return new RestoredAgentSender(gid, (serial) => ledger.forebearOf(serial), open);
  }

  /** A server, this one or another, has found that its disk hangs, or works again. */
  diskChanged(id: string, hung: boolean): void {
    this.placement.noteDisk(id, hung);
    if (hung) {
      this.metrics.note('suspect', undefined, `The disk of ${id} hangs, so it gets no work.`);
    } else {
      this.metrics.note('trust', undefined, `The disk of ${id} works again.`);
    }
    this.adaptation.serversChanged();
    this.groups.reviewAll();
  }

  heapChanged(id: string, report: HeapReport): void {
    const was = this.placement.isNearlyFull(id);
    this.placement.noteHeap(id, report);
    if (report.nearlyFull === was) return;
    // Groups that are short of a replicant can now have one there.
    if (was) this.groups.reviewAll();
    if (id !== this.id) return;
    this.metrics.nearlyFull = report.nearlyFull;
    if (was) this.env.log.info(`The heap of ${id} has room again.`);
    else this.env.log.warn(`The heap of ${id} is nearly full, so it takes no new agents.`);
  }

  close(): void {
    this.views.close();
    this.groups.close();
    this.router.close();
    for (const { link } of this.sessions) link.close();
    this.peers.close();
  }

  private announceBusy(ms: number): void {
    for (const link of this.peers.allLinks()) link.announceBusy(ms);
    for (const { link } of this.sessions) link.announceBusy(ms);
  }

  private dial(address: string): Pipe {
    if (address !== this.address) return this.network.dial(address, 'client');
    const [near, far] = localPipes(this.scope);
    this.acceptClient(far);
    return near;
  }

  private serverChanged(id: string, record: ServerRecord | undefined): void {
    if (record) this.peers.meet(id, record.address);
    else this.peers.forget(id);
    if (id === this.id && record?.run === this.metrics.run) this.registered = true;
    else if (id === this.id && record && this.registered) {
      const text = `Another server, at ${record.address}, has taken the id ${id}. Give each its own.`;
      return this.soon(() => this.parts.fail(new DarxError('CONFLICT', text)));
    }
    for (const session of this.sessions) session.announceServers();
    this.adaptation.serversChanged();
    this.groups.reviewAll();
    this.evacuation.review();
  }

  private peerChanged(id: string, state: PeerState, why: string): void {
    const expected = this.placement.isStopping(id);
    this.placement.forgetNotices(id);
    if (state === 'down' && !this.suspected.has(id)) {
      this.suspected.add(id);
      if (!expected) this.adaptation.noteFailure(id);
      if (expected) this.env.log.info(`Server ${id} has stopped.`);
      else this.metrics.note('suspect', undefined, `${this.id} suspects ${id}. ${why}`);
    } else if (state === 'up' && this.suspected.delete(id)) {
      this.metrics.note('trust', undefined, `${this.id} hears from ${id} again.`);
    }
    if (state === 'up' && this.placement.isStopping(this.id))
      this.peers.link(id)?.send(['stopping']);
    if (state === 'up') this.heap.tell(this.peers.link(id));
    if (state === 'up' && this.disk.hung) this.peers.link(id)?.send(['disk-hangs']);
    this.adaptation.serversChanged();
    this.groups.reviewAll();
  }
}
