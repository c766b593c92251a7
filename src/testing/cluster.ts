import type { Clock } from '../base/clock.js';
import { DarxError } from '../base/errors.js';
import { seededRandom } from '../base/random.js';
import { sleep } from '../base/scope.js';
import type { DarxClient, Limits } from '../index.js';
import { NAMES, unsupported, type Backend } from './backends/backend.js';
import { Chaos } from './chaos.js';
import type { Machine, Route } from './faults/conditions.js';
import { breakWires } from './faults/wire.js';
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
import { Roster } from './roster.js';

const nameOf = (task: TaskName): string => (typeof task === 'string' ? task : task.name);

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
  private readonly roster: Roster;
  private readonly inspector: Inspector;
  private storm: Chaos | undefined;
  private storms = 0;
  private diskCopies = 0;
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
      await cluster.roster.close();
      throw error;
    }
    return cluster;
  }

  /** @internal */
  constructor(backend: Backend, options: TestClusterOptions) {
    this.roster = new Roster(backend, options);
    this.inspector = new Inspector(this.roster);
    this.backend = backend.name;
    this.clock = backend.world.clock;
    this.seed = options.seed ?? 1;
    this.random = seededRandom(`${this.seed} test`);
  }

  /** @internal */
  async open(): Promise<void> {
    const { roster } = this;
    const { servers = 3, names } = roster.options;
    const all = typeof servers === 'number' ? Array.from({ length: servers }, () => ({})) : servers;
    if (all.length === 0) {
      throw new DarxError('INVALID_ARGUMENT', 'A test cluster needs at least one server.');
    }
    if (names === undefined) await roster.addServer({ id: NAMES }).start();
    await Promise.all(all.map((one) => roster.addServer(one)).map((server) => server.start()));
    await roster.connect('client');
    await this.settled({ tasks: [] });
  }

  /** A connected client. As a target of faults its id is `'client'`. */
  get client(): DarxClient {
    return this.roster.clients.get('client')!.client!;
  }

  /** The ids of the servers, running or not. */
  get servers(): string[] {
    return this.roster.hosts.map(({ id }) => id);
  }

  /** The servers' addresses, in the order of `servers`. */
  get addresses(): string[] {
    return this.servers.map((id) => this.addressOf(id));
  }

  /** For the `names` option of a server that the test starts by itself. */
  get namesUrl(): string {
    return this.roster.namesUrl;
  }

  /** Every fault so far. */
  get timeline(): readonly TimelineEntry[] {
    return this.roster.timeline;
  }

  /** HOST:PORT of a server, or of `'names'`. */
  addressOf(server: string): string {
    return this.roster.server(server).launch.listen;
  }

  /** The pid of a server's latest process, under the `'process'` back end. */
  pidOf(server: string): number | undefined {
    return this.roster.server(server).life?.pid;
  }

  /** Whether a process runs, is paused or is down. */
  stateOf(target: Target): ProcessState {
    return this.roster.find(target).state;
  }

  /** What has crossed the network so far. Only a simulation counts it. */
  traffic(): Traffic {
    const { traffic } = this.roster.backend;
    if (!traffic) throw unsupported(this.backend, 'count traffic', 'Use simulate()');
    return { ...traffic };
  }

  /** A further client, `c1`, `c2`, … by default. It ends with the cluster. */
  async connect(options: { id?: string; limits?: Partial<Limits> } = {}): Promise<DarxClient> {
    return this.roster.connect(options.id, options.limits);
  }

  /** Starts a further server, and resolves with its id once it serves. */
  async addServer(options: TestServerOptions = {}): Promise<string> {
    const server = this.roster.addServer(options);
    this.note(`add ${server.id}`);
    await server.start();
    return server.id;
  }

  /**
   * Kills a process at once; it loses what it had not synced. If `silent`, as in a power cut, its
   * connections stay open until it restarts, and others notice only its silence.
   */
  async crash(target: Target, { silent = false }: { silent?: boolean } = {}): Promise<void> {
    const victim = this.roster.find(target);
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
  async crashAt(point: CrashPoint, { task, server }: TrapOptions = {}): Promise<Trap> {
    const { roster } = this;
    const id = server && roster.server(server).id;
    const { serial, sprung } = roster.traps.arm(point, task && nameOf(task), id);
    await roster.publish();
    const disarm = (): Promise<void> => {
      roster.traps.disarm(serial);
      return roster.publish();
    };
    return { sprung, disarm };
  }

  /** Stops a server as SIGTERM does: it hands its agents over first. */
  async stopServer(server: string): Promise<void> {
    const found = this.roster.server(server);
    this.note(`stop ${server}`);
    await found.stop();
  }

  /**
   * Starts a server or `'names'` again, after a crash if it still runs. Resolves once it serves, for
   * which it needs the name service, or once it is crashed anew. Rejects if it refuses to start.
   */
  async restart(server: string, options: RestartOptions = {}): Promise<void> {
    const { disk = 'keep', agents, newPort } = options;
    const { backend } = this.roster;
    const found = this.roster.server(server);
    if (newPort && server === NAMES) {
      throw new DarxError('INVALID_ARGUMENT', 'Servers would not find "names" at another port.');
    }
    if (disk === 'damaged' && !backend.damageDisk) {
      throw unsupported(this.backend, 'damage a row on disk', 'Use simulate()');
    }
    const how = typeof disk === 'string' ? disk : `copy ${disk.serial}`;
    const notes = [
      disk !== 'keep' && `disk: ${how}`,
      agents && 'other code',
      newPort && 'new port',
    ];
    this.note([`restart ${server}`, ...notes.filter(Boolean)].join(', '));
    await found.start(async () => {
      if (disk === 'wipe') await backend.wipeDisk(server);
      else if (disk === 'damaged') backend.damageDisk!(server);
      else if (disk !== 'keep') await backend.copyDisk(how, server);
      if (agents) found.launch.agents = agents;
      if (newPort) found.launch.listen = backend.anyPort(server);
      this.roster.assertOpen();
    });
  }

  /** Copies the disk of a server that is down, for a later `restart` on older data. */
  async copyDisk(server: string): Promise<DiskCopy> {
    const found = this.roster.server(server);
    if (found.state !== 'down') {
      throw new DarxError('CONFLICT', `Cannot copy the disk of ${server} in use. Stop it first.`);
    }
    const serial = ++this.diskCopies;
    this.note(`take copy ${serial} of the disk of ${server}`);
    await found.crash(false);
    await this.roster.backend.copyDisk(server, `copy ${serial}`);
    return { of: server, serial };
  }

  /** Freezes a process, as SIGSTOP or a long garbage collection does. */
  async pause(target: Target): Promise<void> {
    const found = this.roster.find(target);
    this.note(`pause ${found.id}`);
    found.pause();
  }

  /** Lets a paused process go on, with all that came for it meanwhile. */
  async resume(target: Target): Promise<void> {
    const found = this.roster.find(target);
    this.note(`resume ${found.id}`);
    found.resume();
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
    return this.spoilRoutes('partition', side, otherSide, oneWay, { cut: true }, { cut: false });
  }

  /** Partitions some processes from all that there now are, clients and `'names'` included. */
  async isolate(side: Target | readonly Target[]): Promise<() => Promise<void>> {
    const inside = this.idsOf(side);
    const outside = this.roster.all.map(({ id }) => id).filter((id) => !inside.includes(id));
    return this.partition(inside, outside);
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
    const what = `delay of ${ms} ms`;
    return this.spoilRoutes(what, side, otherSide, oneWay, { delayMs: ms }, { delayMs: 0 });
  }

  /** Breaks a process's open streams: all, or those to `other`. New ones can be opened. */
  async breakStreams(target: Target, other?: Target): Promise<void> {
    const [one, two] = this.idsOf(other ? [target, other] : target);
    this.note(`break the streams of ${one}${two ? ` with ${two}` : ''}`);
    breakWires(this.roster.backend.world, one!, two);
    await Promise.all(this.roster.lives.map((life) => life.breakStreams(one!, two)));
  }

  /** Sets a process's time of day `ms` ahead of the true time, or behind it. 0 sets it right. */
  async skewClock(target: Target, ms: number): Promise<void> {
    const { id } = this.roster.find(target);
    this.note(`skew the clock of ${id} by ${ms} ms`);
    this.roster.backend.world.conditions.machine(id).skewMs = ms;
    await this.roster.publish();
  }

  /** Makes each disk commit of a server take `ms` longer. 0 ends that, also for one under way. */
  async slowDisk(server: string, ms: number): Promise<void> {
    this.spoilDisk(server, `slow the disk of ${server} by ${ms} ms`).diskDelayMs = ms;
    await this.roster.publish();
  }

  /** Makes a server's writes fail, so that it stops at the next one. `'none'` mends the disk. */
  async failDisk(server: string, failure: 'full' | 'error' | 'none' = 'error'): Promise<void> {
    const machine = this.spoilDisk(server, `disk failure of ${server}: ${failure}`);
    machine.diskFailure = failure === 'none' ? undefined : failure;
    await this.roster.publish();
  }

  /**
   * Draws faults from the seed until `heal()`. It destroys no data that the promises do not let it
   * destroy, but calls may end with UNAVAILABLE or TIMEOUT meanwhile.
   */
  chaos(options: ChaosOptions = {}): void {
    this.roster.assertOpen();
    if (this.storm) throw new DarxError('CONFLICT', 'Chaos is already on. Call heal() first.');
    const random = seededRandom(`${this.seed} chaos ${++this.storms}`);
    this.storm = new Chaos(this, this.roster, random, options);
  }

  /**
   * Ends chaos and every fault, and restarts the servers that are down. It resolves once they serve;
   * `settled()` waits for the agents too. A crashed client stays dead.
   */
  async heal(): Promise<void> {
    const { roster, storm } = this;
    this.storm = undefined;
    await storm?.end();
    this.note('heal');
    const { conditions } = roster.backend.world;
    conditions.mendRoutes();
    conditions.mendMachines();
    roster.traps.disarmAll();
    await roster.publish();
    for (const process of roster.all) process.resume();
    await Promise.all([...roster.servers.values()].map((server) => server.revive()));
  }

  /** Waits on the cluster's clock. */
  sleep(ms: number): Promise<void> {
    return sleep(this.clock, ms);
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
    const replicants = await this.inspector.replicantsOf(nameOf(task));
    return Object.fromEntries(replicants as Map<string, ReplicantState<State>>);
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
    this.roster.assertOpen();
    this.roster.note(what);
  }

  /**
   * Ends every process, and leaves no port, timer or folder. It then rejects if a server had ended
   * for a reason other than a fault that the test made.
   */
  stop(): Promise<void> {
    void this.storm?.end();
    return (this.stopped ??= this.roster.close().then(() => {
      if (this.roster.failures.length > 0) throw this.roster.failures[0];
    }));
  }

  private idsOf(targets: Target | readonly Target[]): string[] {
    return [targets].flat().map((target) => this.roster.find(target).id);
  }

  /** Notes the fault, and gives the machine to set it on. */
  private spoilDisk(server: string, what: string): Machine {
    if (this.roster.server(server).launch.ephemeral) {
      throw new DarxError('UNSUPPORTED', `${server} is ephemeral, so it has no disk to spoil.`);
    }
    this.note(what);
    return this.roster.backend.world.conditions.machine(server);
  }

  private async spoilRoutes(
    fault: string,
    side: Target | readonly Target[],
    otherSide: Target | readonly Target[],
    oneWay: boolean,
    spoiled: Partial<Route>,
    mended: Partial<Route>,
  ): Promise<() => Promise<void>> {
    const { conditions } = this.roster.backend.world;
    const [from, to] = [this.idsOf(side), this.idsOf(otherSide)];
    const what = `${fault} ${from.join(',')} ${oneWay ? '->' : '<->'} ${to.join(',')}`;
    const routes = from.flatMap((a) =>
      to.flatMap((b) => [conditions.route(a, b), ...(oneWay ? [] : [conditions.route(b, a)])]),
    );
    const set = async (line: string, change: Partial<Route>): Promise<void> => {
      this.note(line);
      for (const route of routes) Object.assign(route, change);
      await this.roster.publish();
    };
    await set(what, spoiled);
    return () => set(`end ${what}`, mended);
  }
}
