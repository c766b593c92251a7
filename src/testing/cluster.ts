import { checkNumber } from '../base/check.js';
import type { Clock } from '../base/clock.js';
import { DarxError } from '../base/errors.js';
import { seededRandom } from '../base/random.js';
import { sleep } from '../base/scope.js';
import type { DarxClient, Limits } from '../index.js';
import { NAMES, unsupported, type Backend } from './backends/backend.js';
import { Chaos } from './chaos.js';
import { FaultInjector } from './fault-injector.js';
import { Inspector } from './inspector.js';
import type {
  ChaosOptions,
  CrashPoint,
  DiskCopy,
  ProcessState,
  ReplicantState,
  RestartOptions,
  Target,
  TaskName,
  TestClusterOptions,
  TestServerOptions,
  TimelineEntry,
  Traffic,
  Trap,
  TrapOptions,
  WaitOptions,
} from './options.js';
import { ProcessTable } from './process-table.js';
import { Restarter } from './restarter.js';
import { nameOf } from './task-name.js';

/** A server looks once a second whether its time of day has stepped. */
const STEP_NOTICED_MS = 1200;

/**
 * A name server, servers and a client, with a way to make each fault. A fault is in force once its
 * promise resolves. One that the back end cannot make rejects with UNSUPPORTED.
 *
 * @example
 * ```ts
 * const cluster = await TestCluster.start({ agents: [Counter], servers: 3 });
 * const hits = await cluster.client.startTask(Counter, 'hits');
 * await hits.call.add(1);
 * await cluster.crashLeaderOf(hits);
 * assert.equal(await hits.call.add(1), 2);
 * await cluster.stop();
 * ```
 */
export class TestCluster {
  /** Where the processes run. */
  readonly backend: 'grpc' | 'process' | 'simulated';
  /** Real or virtual time, free of skew. Its timers end with the cluster. */
  readonly clock: Clock;
  /** Returns a number in [0, 1), drawn from the seed. */
  readonly random: () => number;
  /** The seed of `random` and `chaos()`. */
  readonly seed: number;
  private readonly processes: ProcessTable;
  private readonly inspector: Inspector;
  private readonly faults: FaultInjector;
  private readonly restarter: Restarter;
  private storm: Chaos | undefined;
  private storms = 0;
  private stopped: Promise<void> | undefined;

  /** Resolves once every server serves. If one cannot start, all are stopped and it rejects. */
  static async start(options: TestClusterOptions): Promise<TestCluster> {
    const { backend = 'grpc' } = options;
    if (backend !== 'grpc' && backend !== 'process') {
      const message = `There is no back end "${backend}". Use 'grpc', 'process' or simulate().`;
      throw new DarxError('INVALID_ARGUMENT', message);
    }
    // Loaded here, so that a simulation never pays for gRPC.
    const { RealBackend } = await import('./backends/real-backend.js');
    const cluster = new TestCluster(new RealBackend(backend), options);
    try {
      await cluster.open();
    } catch (error) {
      await cluster.processes.close();
      throw error;
    }
    return cluster;
  }

  /** @internal */
  constructor(backend: Backend, options: TestClusterOptions) {
    this.processes = new ProcessTable(backend, options);
    this.inspector = new Inspector(this.processes);
    this.faults = new FaultInjector(this.processes);
    this.restarter = new Restarter(this.processes);
    this.backend = backend.name;
    this.clock = backend.world.clock;
    this.seed = options.seed ?? 1;
    this.random = seededRandom(`${this.seed} test`);
  }

  /** @internal */
  async open(): Promise<void> {
    const { processes } = this;
    const { servers = 3, names } = processes.options;
    const all = typeof servers === 'number' ? Array.from({ length: servers }, () => ({})) : servers;
    if (all.length === 0) {
      throw new DarxError('INVALID_ARGUMENT', 'A test cluster needs at least one server.');
    }
    if (names === undefined) await processes.addServer({ id: NAMES }).start();
    await Promise.all(all.map((one) => processes.addServer(one)).map((server) => server.start()));
    await processes.connect('client');
    await this.settled({ tasks: [] });
  }

  /** A connected client. As a target of faults its id is `'client'`. */
  get client(): DarxClient {
    return this.processes.clients.get('client')!.client!;
  }

  /** The ids of the servers, running or not. */
  get servers(): string[] {
    return this.processes.hosts.map(({ id }) => id);
  }

  /** The servers' addresses, in the order of `servers`. */
  get addresses(): string[] {
    return this.servers.map((id) => this.addressOf(id));
  }

  /** For the `names` option of a server that the test starts by itself. */
  get namesUrl(): string {
    return this.processes.namesUrl;
  }

  /** Every fault so far. */
  get timeline(): readonly TimelineEntry[] {
    return this.processes.timeline;
  }

  /** HOST:PORT of a server, or of `'names'`. */
  addressOf(server: string): string {
    return this.processes.server(server).launch.listen;
  }

  /** The pid of a server's latest process, under the `'process'` back end. */
  pidOf(server: string): number | undefined {
    return this.processes.server(server).life?.pid;
  }

  /** Whether a process runs, is paused or is down. */
  stateOf(target: Target): ProcessState {
    return this.processes.find(target).state;
  }

  /** What has crossed the network so far. Only a simulation counts it. */
  traffic(): Traffic {
    const { traffic } = this.processes.backend;
    if (!traffic) throw unsupported(this.backend, 'count traffic', 'Use simulate()');
    return { ...traffic };
  }

  /** A further client, `c1`, `c2`, … by default. It ends with the cluster. */
  async connect(options: { id?: string; limits?: Partial<Limits> } = {}): Promise<DarxClient> {
    return this.processes.connect(options.id, options.limits);
  }

  /** Starts a further server, and resolves with its id once it serves. */
  async addServer(options: TestServerOptions = {}): Promise<string> {
    const server = this.processes.addServer(options);
    this.note(`add ${server.id}`);
    await server.start();
    return server.id;
  }

  /**
   * Kills a process at once; it loses what it had not synced. If `silent`, as in a power cut, its
   * connections stay open until it restarts, and others notice only its silence.
   */
  async crash(target: Target, { silent = false }: { silent?: boolean } = {}): Promise<void> {
    const victim = this.processes.find(target);
    this.note(`crash ${victim.id}${silent ? ' silently' : ''}`);
    await victim.crash(silent);
  }

  /** Waits until the agent has a leader, crashes that server, and resolves with its id. */
  async crashLeaderOf(task: TaskName): Promise<string> {
    const leader = await this.leaderOf(task);
    await this.crash(leader);
    return leader;
  }

  /** Arms a trap: the first server to reach `point` crashes there. */
  crashAt(point: CrashPoint, { task, server }: TrapOptions = {}): Promise<Trap> {
    return this.faults.crashAt(point, { task, server });
  }

  /** Stops a server as SIGTERM does: it hands its agents over first. */
  async stopServer(server: string): Promise<void> {
    const found = this.processes.server(server);
    this.note(`stop ${server}`);
    await found.stop();
  }

  /**
   * Starts a server or `'names'` again, after a crash if it still runs. Resolves once it serves, for
   * which it needs the name service, or once it is crashed anew. Rejects if it refuses to start.
   */
  restart(server: string, options: RestartOptions = {}): Promise<void> {
    return this.restarter.restart(server, options);
  }

  /** Copies the disk of a server that is down, for a later `restart` on older data. */
  copyDisk(server: string): Promise<DiskCopy> {
    return this.restarter.copyDisk(server);
  }

  /** Freezes a process, as SIGSTOP or a long garbage collection does. */
  async pause(target: Target): Promise<void> {
    const found = this.processes.find(target);
    this.note(`pause ${found.id}`);
    found.pause();
  }

  /** Lets a paused process go on, with all that came for it meanwhile. */
  async resume(target: Target): Promise<void> {
    const found = this.processes.find(target);
    this.note(`resume ${found.id}`);
    found.resume();
  }

  /**
   * Blocks a server's event loop for `ms`, as a handler that computes does, while its voucher runs on.
   * Unlike other faults, it resolves once it is over. Under the `'process'` back end, whatever else
   * the cluster asks of that server waits until then, `heal()` too.
   */
  async busy(server: string, ms: number): Promise<void> {
    const { life } = this.processes.server(server);
    checkNumber('The time to be busy for', ms, 0, Number.MAX_SAFE_INTEGER);
    this.note(`keep ${server} busy for ${ms} ms`);
    await life?.busy(ms);
  }

  /**
   * Lets nothing pass between two sides, or with `oneWay` from the first to the second. Processes on
   * neither side still reach both. Resolves with a function that mends the routes between the two
   * sides, even those that another partition has cut too.
   */
  partition(
    side: Target | readonly Target[],
    otherSide: Target | readonly Target[],
    { oneWay = false }: { oneWay?: boolean } = {},
  ): Promise<() => Promise<void>> {
    return this.faults.partition(side, otherSide, { oneWay });
  }

  /** Partitions some processes from all that there now are, clients and `'names'` included. */
  isolate(side: Target | readonly Target[]): Promise<() => Promise<void>> {
    return this.faults.isolate(side);
  }

  /**
   * Adds `ms` to every frame between two sides, in place of any earlier delay there. Resolves with a
   * function that takes it away.
   */
  delay(
    side: Target | readonly Target[],
    otherSide: Target | readonly Target[],
    ms: number,
    { oneWay = false }: { oneWay?: boolean } = {},
  ): Promise<() => Promise<void>> {
    return this.faults.delay(side, otherSide, ms, { oneWay });
  }

  /** Breaks a process's open streams: all, or those to `other`. New ones can be opened. */
  breakStreams(target: Target, other?: Target): Promise<void> {
    return this.faults.breakStreams(target, other);
  }

  /** Sets a process's time of day `ms` ahead of the true time, or behind it. 0 sets it right. */
  skewClock(target: Target, ms: number): Promise<void> {
    return this.faults.skewClock(target, ms);
  }

  /** Makes each disk commit of a server take `ms` longer. 0 ends that, also for one under way. */
  slowDisk(server: string, ms: number): Promise<void> {
    return this.faults.slowDisk(server, ms);
  }

  /** Makes a server's writes fail, so that it stops at the next one. `'none'` mends the disk. */
  failDisk(server: string, failure: 'full' | 'error' | 'none' = 'error'): Promise<void> {
    return this.faults.failDisk(server, failure);
  }

  /** @internal Has a server's heap seem to be filled to a share from 0 to 1. */
  fillHeap(server: string, share: number): Promise<void> {
    return this.faults.fillHeap(server, share);
  }

  /**
   * Draws faults from the seed until `heal()`. It destroys no data that the promises do not let it
   * destroy, but calls may end with UNAVAILABLE or TIMEOUT meanwhile.
   */
  chaos(options: ChaosOptions = {}): void {
    this.processes.assertOpen();
    if (this.storm) throw new DarxError('CONFLICT', 'Chaos is already on. Call heal() first.');
    const random = seededRandom(`${this.seed} chaos ${++this.storms}`);
    this.storm = new Chaos(this, this.processes, random, options);
  }

  /**
   * Ends chaos and every fault, and restarts the servers that are down. It resolves once they serve;
   * `settled()` waits for the agents too. A crashed client stays dead.
   */
  async heal(): Promise<void> {
    const { processes, storm } = this;
    this.storm = undefined;
    await storm?.end();
    this.note('heal');
    this.faults.mendAll();
    await processes.publish();
    for (const process of processes.all) process.resume();
    for (const life of processes.lives) life.relieve?.();
    await Promise.all([...processes.servers.values()].map((server) => server.revive()));
  }

  /** Waits on the cluster's clock. */
  sleep(ms: number): Promise<void> {
    return sleep(this.clock, ms);
  }

  /**
   * Lets a long time pass quickly. A simulation leaps from each timer or wait of an agent to the next, so
   * all fire in order and on time. On real processes the time of day steps ahead at once: what is due by
   * then fires, missed ticks as one, and this resolves after about a second.
   */
  async advance(ms: number): Promise<void> {
    const { backend } = this.processes;
    checkNumber('The time to advance by', ms, 0, Number.MAX_SAFE_INTEGER);
    this.note(`advance by ${ms} ms`);
    if (backend.advance) return backend.advance(ms);
    const waitedMs = Math.min(ms, STEP_NOTICED_MS);
    backend.world.conditions.aheadMs += Math.ceil(ms - waitedMs);
    await this.processes.publish();
    await this.sleep(waitedMs);
  }

  /** Polls until `condition` gives something truthy, and resolves with that. */
  until<T>(
    condition: () => T | Promise<T>,
    options: WaitOptions = {},
  ): Promise<Exclude<T, false | null | undefined>> {
    return this.inspector.until(condition, options);
  }

  /**
   * Waits until every agent, or each of `tasks`, has a leader, as many replicants as the running
   * servers allow, all at the same entry, and nothing left to handle or send. Its TIMEOUT says what
   * stood in the way.
   */
  async settled(options: WaitOptions & { tasks?: readonly TaskName[] } = {}): Promise<void> {
    await this.inspector.settled({ ...options, agents: options.tasks?.map(nameOf) });
  }

  /** Waits until a running server leads the agent, and resolves with its id. */
  leaderOf(task: TaskName, options: WaitOptions = {}): Promise<string> {
    return this.inspector.leaderOf(nameOf(task), options);
  }

  /** What each running server holds of an agent right now, committed or not, by the server's id. */
  async replicantsOf<State = unknown>(
    task: TaskName,
  ): Promise<Record<string, ReplicantState<State>>> {
    const replicants = await this.inspector.replicantsOf(nameOf(task), true);
    const held = [...replicants].filter(([, { key }]) => key !== 'absent');
    for (const [, replicant] of held) delete replicant.key;
    return Object.fromEntries(held as [string, ReplicantState<State>][]);
  }

  /** The state on each running member of an agent's group, by the server's id. */
  async statesOf<State = unknown>(task: TaskName): Promise<Record<string, State>> {
    const replicants = Object.entries(await this.replicantsOf<State>(task));
    return Object.fromEntries(
      replicants.filter(([, { member }]) => member).map(([id, { state }]) => [id, state]),
    );
  }

  /** Waits until the running members are at the same entry, and rejects if their states differ. */
  assertAgree(task: TaskName, options: WaitOptions = {}): Promise<void> {
    return this.inspector.assertAgree(nameOf(task), options);
  }

  /** Adds a line to the timeline. */
  note(what: string): void {
    this.processes.record(what);
  }

  /**
   * Ends every process, and leaves no port, timer or folder. It then rejects if a server had ended
   * for a reason other than a fault that the test made.
   */
  stop(): Promise<void> {
    void this.storm?.end();
    return (this.stopped ??= this.processes.close().then(() => {
      if (this.processes.failures.length > 0) throw this.processes.failures[0];
    }));
  }
}
