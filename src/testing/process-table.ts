import { hasCode, messageOf } from '../base/assert.js';
import { DarxError } from '../base/errors.js';
import { suggest } from '../base/suggest.js';
import type { DarxClient } from '../client/client.js';
import { NAMES, type Backend, type Ending, type Launch, type Life } from './backends/backend.js';
import { Traps } from './faults/traps.js';
import { logOptions } from './log-options.js';
import type { Target, TestClusterOptions, TestServerOptions, TimelineEntry } from './options.js';
import { ClientProcess, ServerProcess, type Process } from './processes.js';

/** The processes of a cluster, and the record of what became of them. */
export class ProcessTable {
  /** The name server included. */
  readonly servers = new Map<string, ServerProcess>();
  readonly clients = new Map<string, ClientProcess>();
  readonly timeline: TimelineEntry[] = [];
  /** Failures that nobody was waiting to hear of. */
  readonly failures: unknown[] = [];
  readonly traps: Traps;
  private closed = false;
  private readonly beganAt: number;

  constructor(
    readonly backend: Backend,
    readonly options: TestClusterOptions,
  ) {
    this.traps = new Traps(backend.world.conditions);
    this.beganAt = backend.world.clock.monotonic();
  }

  get namesUrl(): string {
    return this.options.names ?? `darx://${this.servers.get(NAMES)?.launch.listen}`;
  }

  /** The servers that host agents. */
  get hosts(): ServerProcess[] {
    return [...this.servers.values()].filter(({ id }) => id !== NAMES);
  }

  get all(): Process[] {
    return [...this.servers.values(), ...this.clients.values()];
  }

  /** The latest life of each server, ended or not. */
  get lives(): Life[] {
    return [...this.servers.values()].flatMap(({ life }) => life ?? []);
  }

  /** Adds what the test does to the timeline. Throws CLOSED once the cluster has stopped. */
  record(what: string): void {
    this.assertOpen();
    this.note(what);
  }

  note(what: string): void {
    this.timeline.push({ atMs: this.backend.world.clock.monotonic() - this.beganAt, what });
    this.backend.note?.(what);
  }

  /** Reports a failure that nobody awaits. */
  fail(error: unknown): void {
    if (this.closed) return;
    if (this.backend.fail) this.backend.fail(error);
    else this.failures.push(error);
  }

  find(target: Target): Process {
    const found = this.all.find(
      (one) => one.id === target || (one instanceof ClientProcess && one.client === target),
    );
    if (found) return found;
    if (target === NAMES) {
      const message = 'No fault can be aimed at a name service that runs outside the cluster.';
      throw new DarxError('UNSUPPORTED', message);
    }
    const ids = this.all.map(({ id }) => id);
    const message =
      typeof target === 'string'
        ? `The cluster has no process "${target}", only ${ids.join(', ')}.${suggest(target, ids)}`
        : 'That is not a client of this cluster. Use cluster.client or cluster.connect().';
    throw new DarxError('UNKNOWN_SERVER', message);
  }

  server(id: string): ServerProcess {
    const found = this.find(id);
    if (found instanceof ServerProcess) return found;
    throw new DarxError('INVALID_ARGUMENT', `${id} is a client, and this needs a server.`);
  }

  addServer({ id = this.freeId('s'), zone, agents }: TestServerOptions): ServerProcess {
    this.claim(id);
    const { limits, adaptive, etcd } = this.options;
    const launch: Launch = {
      id,
      zone,
      limits,
      adaptive,
      etcd,
      agents: agents ?? this.options.agents,
      ephemeral: id !== NAMES && this.options.ephemeral,
      log: logOptions(this.options.log),
      listen: this.backend.anyPort(id),
      names: this.namesUrl,
    };
    const server: ServerProcess = new ServerProcess(this.backend, launch, {
      started: () => this.publish(),
      ended: (ending) => this.handleEnding(server, ending),
    });
    this.servers.set(id, server);
    return server;
  }

  connect(id = this.freeId('c'), limits?: Launch['limits']): Promise<DarxClient> {
    this.claim(id);
    const client = new ClientProcess(this.backend, id);
    this.clients.set(id, client);
    return this.open(client, limits);
  }

  /** Connects a client to the servers that have had an address. It need not be in this table. */
  open(client: ClientProcess, limits?: Launch['limits']): Promise<DarxClient> {
    return client.open(
      this.hosts.map(({ launch }) => launch.listen).filter((address) => !address.endsWith(':0')),
      { limits: { ...this.options.limits, ...limits }, log: logOptions(this.options.log) },
    );
  }

  /** Makes every process act on the conditions as they now are. */
  async publish(): Promise<void> {
    this.backend.world.conditions.changed();
    await Promise.all(this.lives.map((life) => life.heed()));
  }

  assertOpen(): void {
    if (this.closed) throw new DarxError('CLOSED', 'The test cluster has been stopped.');
  }

  async close(): Promise<void> {
    this.closed = true;
    await Promise.all([
      ...[...this.clients.values()].map((client) => client.crash(false)),
      ...[...this.servers.values()].map((server) => server.discard()),
    ]);
    await this.backend.close();
  }

  private handleEnding({ id, serving }: ServerProcess, { trap, error }: Ending): void {
    const sprung = trap === undefined ? undefined : this.traps.spring(trap, id);
    if (sprung) {
      this.note(`${id} crashes at ${sprung.point}`);
      this.backend.count?.(`crash at ${sprung.point}`);
    }
    if (!error) return;
    this.note(`${id} ends: ${messageOf(error)}`);
    // A failure to start goes to whoever started it, and a failed disk is a fault like any other.
    if (!serving || hasCode(error, 'STORAGE_FAILED')) return;
    const message = `${id} ended by itself: ${messageOf(error)}`;
    this.fail(new DarxError('UNAVAILABLE', message, { cause: error }));
  }

  private claim(id: string): void {
    this.assertOpen();
    if (!this.servers.has(id) && !this.clients.has(id)) return;
    throw new DarxError('CONFLICT', `The cluster already has a process "${id}". Pick another id.`);
  }

  private freeId(prefix: string): string {
    for (let n = 1; ; n++) {
      const id = `${prefix}${n}`;
      if (!this.servers.has(id) && !this.clients.has(id)) return id;
    }
  }
}
