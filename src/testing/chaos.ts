/**
 * Chaos is a stream of overlapping episodes, each a fault and, a while later, its end. A seed
 * leaves some kinds out altogether and favours others, since many bugs show only when one kind
 * comes thick and fast. Durations spread over orders of magnitude, on both sides of the deadline at
 * which servers suspect each other.
 *
 * Losing a server's data is different. The promises cover it only while enough other copies exist,
 * so chaos first lets the cluster come to rest and counts them.
 */
import { hasCode } from '../base/assert.js';
import { DarxError } from '../base/errors.js';
import type { Random } from '../base/random.js';
import { Scope, sleep } from '../base/scope.js';
import type { TaskSummary } from '../client/status.js';
import { NAMES } from './backends/backend.js';
import type { TestCluster } from './cluster.js';
import { Dice } from './dice.js';
import { CRASH_POINTS } from './faults/traps.js';
import { Inspector } from './inspector.js';
import type { ChaosOptions, DiskCopy, FaultKind } from './options.js';
import type { ProcessTable } from './process-table.js';

/** How often each kind is drawn, before the seed has its say. */
const FAULT_WEIGHTS: Readonly<Record<FaultKind, number>> = {
  crash: 4,
  'crash-point': 5,
  'crash-all': 1,
  restart: 2,
  pause: 4,
  busy: 3,
  partition: 6,
  delay: 3,
  break: 3,
  skew: 1,
  'slow-disk': 2,
  'fail-disk': 1,
  'lose-disk': 1,
};
const NEED_A_DISK: readonly FaultKind[] = ['crash-point', 'crash-all', 'slow-disk', 'fail-disk'];
/** How long a loss of data waits for the cluster to come to rest, before it is called off. */
const REST_MS = 10_000;

export class Chaos {
  private readonly dice: Dice;
  private readonly scope: Scope;
  private readonly deck: FaultKind[];
  private readonly everyMs: number;
  private readonly spared: Set<string>;
  private readonly ephemeral: boolean;
  /** What wakes each episode that waits for its end. */
  private readonly waiting = new Set<() => void>();
  private readonly episodes = new Set<Promise<void>>();
  private readonly oldDisks = new Map<string, DiskCopy>();
  /** The loss of data that is under way. No other fault is drawn meanwhile. */
  private losing: Promise<void> | undefined;

  constructor(
    private readonly cluster: TestCluster,
    private readonly processes: ProcessTable,
    random: Random,
    { faults, everyMs, spare = [] }: ChaosOptions,
  ) {
    this.dice = new Dice(random);
    this.scope = new Scope(cluster.clock);
    this.ephemeral = processes.options.ephemeral ?? false;
    this.spared = new Set(spare.map((target) => processes.find(target).id));
    this.everyMs = everyMs ?? this.dice.span(200, 2000);
    this.deck = (faults ?? this.mix()).flatMap((kind) => {
      this.assertPossible(kind);
      return Array<FaultKind>(FAULT_WEIGHTS[kind] * this.dice.between(1, 3)).fill(kind);
    });
    if (this.deck.length > 0) this.next();
  }

  /** Draws no more, and leaves the faults in force for `heal` to end. */
  async end(): Promise<void> {
    this.scope.close();
    await this.losing;
  }

  private mix(): FaultKind[] {
    const all = (Object.keys(FAULT_WEIGHTS) as FaultKind[]).filter(
      (kind) => kind !== 'lose-disk' && !(this.ephemeral && NEED_A_DISK.includes(kind)),
    );
    return this.dice.shuffled(all).slice(0, this.dice.between(4, all.length));
  }

  private assertPossible(kind: FaultKind): void {
    if (!Object.hasOwn(FAULT_WEIGHTS, kind)) {
      const message = `There is no fault "${kind}". Use some of ${Object.keys(FAULT_WEIGHTS).join(', ')}.`;
      throw new DarxError('INVALID_ARGUMENT', message);
    }
    if (this.ephemeral && NEED_A_DISK.includes(kind)) {
      throw new DarxError('UNSUPPORTED', `The fault "${kind}" needs servers that have disks.`);
    }
  }

  private next(): void {
    this.scope.after(-this.everyMs * Math.log(1 - this.dice.random()), () => {
      const kind = this.dice.pick(this.deck);
      const lossy = kind === 'lose-disk' || (this.ephemeral && ['crash', 'restart'].includes(kind));
      const fail = (error: unknown): void => this.processes.fail(error);
      if (lossy) {
        this.losing = this.loseData().catch(fail);
        void this.losing.then(() => this.next());
        return;
      }
      const episode = this.episode(kind).catch(fail);
      this.episodes.add(episode);
      void episode.then(() => this.episodes.delete(episode));
      this.next();
    });
  }

  private async episode(kind: FaultKind): Promise<void> {
    const { cluster, dice } = this;
    const servers = this.targets(this.processes.servers);
    const everyone = [...servers, ...this.targets(this.processes.clients)];
    if (servers.length === 0) return;
    const [server, anyone] = [dice.pick(servers), dice.pick(everyone)];
    switch (kind) {
      case 'crash':
        return this.crash([server]);
      case 'crash-all':
        return this.crash(servers.filter((id) => id !== NAMES || dice.chance(0.5)));
      case 'crash-point':
        return this.trap(server);
      case 'restart':
        await Promise.race([cluster.stopServer(server), this.linger()]);
        return this.revive(server);
      case 'pause':
        await cluster.pause(anyone);
        await this.linger();
        return cluster.resume(anyone);
      case 'busy':
        return cluster.busy(server, dice.span(20, 8000));
      case 'partition':
      case 'delay':
      case 'break':
        return everyone.length > 1 ? this.spoilNetwork(kind, dice.shuffled(everyone)) : undefined;
      case 'skew':
        await cluster.skewClock(anyone, dice.pick([-1, 1]) * dice.span(10, 20_000));
        await this.linger();
        return cluster.skewClock(anyone, 0);
      case 'slow-disk': {
        const ms = dice.span(10, 2000);
        await cluster.slowDisk(server, ms);
        await this.linger();
        await cluster.slowDisk(server, 0);
        return this.aftermath(ms);
      }
      case 'fail-disk':
        await cluster.failDisk(server, dice.pick(['full', 'error']));
        await this.linger();
        await cluster.failDisk(server, 'none');
        if (cluster.stateOf(server) === 'down') await this.revive(server);
    }
  }

  private async crash(servers: string[]): Promise<void> {
    const { cluster, dice } = this;
    const silent = cluster.backend !== 'process' && dice.chance(0.3);
    await Promise.all(
      servers.map(async (server) => {
        await cluster.crash(server, { silent });
        await this.linger();
        await this.revive(server);
      }),
    );
  }

  private async trap(candidate: string): Promise<void> {
    const server = this.processes.hosts.some(({ id }) => this.spared.has(id))
      ? candidate
      : undefined;
    const trap = await this.cluster.crashAt(this.dice.pick(CRASH_POINTS), { server });
    const victim = await Promise.race([trap.sprung, this.linger(5000)]);
    if (!victim) return trap.disarm();
    await this.linger();
    await this.revive(victim);
  }

  private async spoilNetwork(kind: FaultKind, order: string[]): Promise<void> {
    const { cluster, dice } = this;
    // One against one, one against all, or any two sides with some left out.
    const size = dice.chance(0.6) ? 1 : dice.between(1, order.length - 1);
    const end = dice.pick([size + 1, order.length, dice.between(size + 1, order.length)]);
    const sides = [order.slice(0, size), order.slice(size, end)];
    const [from, to] = dice.shuffled(sides) as [string[], string[]];
    const oneWay = dice.chance(0.4);
    const delayMs = kind === 'delay' ? dice.span(5, 1500) : 0;
    const mend =
      kind === 'delay'
        ? await cluster.delay(from, to, delayMs, { oneWay })
        : await cluster.partition(from, to, { oneWay });
    // A stream that breaks after a moment's hold-up loses what was on its way.
    await this.linger(kind === 'break' ? dice.span(1, 100) : undefined);
    if (kind === 'break') await cluster.breakStreams(order[0]!);
    await mend();
    if (delayMs > 0) await this.aftermath(delayMs);
  }

  /** What a fault has delayed is still late once it has ended, and may yet cost a group a member. */
  private aftermath(ms: number): Promise<void> {
    return sleep(this.scope, ms);
  }

  /** A start is not waited for: it lasts until the name service is in reach. */
  private async revive(server: string): Promise<void> {
    if (this.scope.closed) return;
    const { cluster, dice, ephemeral } = this;
    const keepsCopy = this.deck.includes('lose-disk') && !ephemeral && server !== NAMES;
    if (keepsCopy && cluster.stateOf(server) === 'down' && dice.chance(0.5)) {
      this.oldDisks.set(server, await cluster.copyDisk(server));
    }
    cluster.restart(server).catch((error: unknown) => {
      if (!hasCode(error, 'STORAGE_FAILED')) this.processes.fail(error);
    });
  }

  private async loseData(): Promise<void> {
    const { cluster, dice } = this;
    while (this.episodes.size > 0 && !this.scope.closed) {
      for (const wake of this.waiting) wake();
      await cluster.sleep(1);
    }
    const hosts = this.targets(this.processes.servers).filter((id) => id !== NAMES);
    if (hosts.length === 0 || this.scope.closed) return;
    const server = dice.pick(hosts);
    const tasks = await this.atRest();
    if (!tasks?.every((task) => survivesWithout(task, server)) || this.scope.closed) return;
    const disk = dice.pick([
      this.oldDisks.get(server) ?? 'wipe',
      cluster.backend === 'simulated' && !this.ephemeral ? 'damaged' : 'wipe',
      'wipe',
    ] as const);
    await cluster.crash(server);
    await cluster.sleep(dice.span(1, 2000));
    await cluster.restart(server, { disk });
    // An older disk looks intact, so its peers must stay in reach until they bring it up to date.
    if (typeof disk === 'object') await this.atRest();
  }

  private async atRest(): Promise<TaskSummary[] | undefined> {
    try {
      return await new Inspector(this.processes).settled({ timeoutMs: REST_MS, busy: true });
    } catch (error) {
      if (hasCode(error, 'TIMEOUT')) return undefined;
      throw error;
    }
  }

  /** Never resolves once chaos has ended. */
  private linger(ms = this.dice.span(20, 5000)): Promise<undefined> {
    return new Promise((resolve) => {
      const wake = (): void => {
        this.waiting.delete(wake);
        if (!this.scope.closed) resolve(undefined);
      };
      this.waiting.add(wake);
      this.scope.after(ms, wake);
    });
  }

  /** Those that chaos may touch: all but the spared, and clients that have crashed. */
  private targets(processes: Map<string, { state: string }>): string[] {
    const spared = (id: string, state: string): boolean =>
      this.spared.has(id) || (state === 'down' && this.processes.clients.has(id));
    return [...processes].filter(([id, { state }]) => !spared(id, state)).map(([id]) => id);
  }
}

function survivesWithout({ replicants }: TaskSummary, server: string): boolean {
  if (!replicants.some((one) => one.server === server)) return true;
  const others = replicants.filter((one) => one.server !== server && !one.updateEveryMs);
  const quorum = replicants.filter(({ strategy }) => strategy === 'quorum');
  return others.length > 0 && (quorum.length === 0 || quorum.length >= 3);
}
