import { setMaxListeners } from 'node:events';
import type { UntypedTask } from '../agent/api/calls.js';
import { startRequest, type StartOptions } from '../agent/api/start-options.js';
import type { TaskClass, TaskShell } from '../agent/api/task-shell.js';
import { keyedName } from '../agent/api/keys.js';
import { hasCode } from '../base/assert.js';
import { checkName } from '../base/check.js';
import type { Clock } from '../base/clock.js';
import type { Env } from '../base/env.js';
import { DarxError } from '../base/errors.js';
import { randomUuid } from '../base/random.js';
import { sleep } from '../base/scope.js';
import type { Network } from '../transport/network.js';
import { backUp } from './backup/backup.js';
import { readFile, writeFile } from './backup/file.js';
import type { BackupOptions, BackupResult, RestoreResult } from './backup/options.js';
import { restore } from './backup/restore.js';
import { Messenger } from './messenger.js';
import { RemoteTask } from './remote-task.js';
import { Router, closedError } from './router.js';
import type { KeyedTask, ServerStats, ServerStatus, TaskSummary } from './status.js';
import { searchTasks, type TaskQuery } from './task-search.js';

export interface DrainOptions {
  /** Called whenever the number of replicants that are left on the server changes. */
  onProgress?: (replicantsLeft: number) => void;
  /** Ends the wait with ABORTED. The server goes on draining. */
  signal?: AbortSignal;
}

const DRAIN_POLL_MS = 100;
const KEYED = { start: true };
const TASKS_PER_PAGE = 250;
const STATS_WAIT_MS = 1000;

/**
 * A connection to a cluster, made by `connect`. It learns of all servers from any one, and
 * reconnects by itself. It keeps its process alive until it is closed.
 */
export class DarxClient {
  /** Real time, or virtual under `simulate`. Its timers end when the client closes. */
  readonly clock: Clock;
  /** Aborted when the client closes. */
  readonly signal: AbortSignal;
  readonly #closing = new AbortController();
  readonly #router: Router;
  readonly #messenger: Messenger;

  /** @internal */
  constructor(router: Router) {
    this.#router = router;
    this.#messenger = new Messenger(router);
    this.clock = router.scope;
    this.signal = this.#closing.signal;
    setMaxListeners(0, this.signal);
  }

  /**
   * Starts an agent, or returns the one that runs under this name. Resolves once its `onStart` has
   * committed. Rejects with that hook's error, with UNKNOWN_TYPE if no server has the code, or with
   * CONFLICT if the name belongs to an agent of another type.
   */
  startTask<T extends TaskShell>(
    type: TaskClass<T>,
    name: string,
    options?: StartOptions,
  ): Promise<RemoteTask<T>>;
  startTask<T = UntypedTask>(
    type: string,
    name: string,
    options?: StartOptions,
  ): Promise<RemoteTask<T>>;
  async startTask(
    type: TaskClass | string,
    name: string,
    options: StartOptions = {},
  ): Promise<unknown> {
    await this.#router.start(startRequest(type, name, options, this.#router.env.limits));
    return this.findTask(name);
  }

  /**
   * The keyed agent `Type/key`. This asks nobody: its first message starts it, as do `readState`,
   * `subscribe` and `mirror`. They fail with UNKNOWN_TYPE if no server has the code. Throws
   * INVALID_ARGUMENT if the key is empty or too long.
   *
   * @example
   * ```ts
   * await darx.task(Cart, 'alice').call.add('socks');
   * ```
   */
  task<T extends TaskShell>(type: TaskClass<T>, key: string): RemoteTask<T>;
  task<T = UntypedTask>(type: string, key: string): RemoteTask<T>;
  task(type: TaskClass | string, key: string): unknown {
    return new RemoteTask(this.#messenger, keyedName(type, key), KEYED);
  }

  /** Asks nobody, and starts no keyed agent. If there is no such agent, its messages fail with UNKNOWN_AGENT. */
  findTask<T = UntypedTask>(name: string): RemoteTask<T> {
    return new RemoteTask(this.#messenger, checkName("An agent's name", name));
  }

  /**
   * The agents named `Type/key`, by type and then in the order of their keys' code points. It reads
   * indexes, a page at a time, and wakes nobody. What was acknowledged before the loop began is
   * found. An agent that starts, ends or changes its labels meanwhile may or may not be, and none
   * comes twice. The loop throws UNKNOWN_TYPE, INVALID_ARGUMENT, or what keeps a shard or a promoted
   * agent from answering.
   *
   * @example
   * ```ts
   * for await (const { key } of darx.tasks({ type: Cart, labels: { status: 'paid' } })) ship(key);
   * ```
   */
  tasks(query: TaskQuery = {}): AsyncIterable<KeyedTask> {
    return { [Symbol.asyncIterator]: () => searchTasks(this.#router, query) };
  }

  /** Every agent that has a group of its own, by name. */
  listTasks(): Promise<TaskSummary[]> {
    return this.#list('names');
  }

  /** The shards of every type that has keyed agents, by name. `findTask` gives one's status and policy. */
  listShards(): Promise<TaskSummary[]> {
    return this.#list('shards').catch((error: unknown) => {
      // A server of release 1 has none.
      if (hasCode(error, 'UNSUPPORTED')) return [];
      throw error;
    });
  }

  #list(kind: 'names' | 'shards'): Promise<TaskSummary[]> {
    return this.#router.persist(async ({ attempt }) => {
      const { link } = await this.#router.anyServer(attempt);
      const names = await link.request<string[]>(kind, null);
      const tasks: TaskSummary[] = [];
      // A page at a time: a server that described them all at once would fall silent meanwhile.
      for (let i = 0; i < names.length; i += TASKS_PER_PAGE) {
        const page = names.slice(i, i + TASKS_PER_PAGE);
        tasks.push(...(await link.request<TaskSummary[]>('tasks', page)));
      }
      return tasks;
    });
  }

  /** Every server that has joined and has not been drained and stopped, by id. */
  servers(): Promise<ServerStatus[]> {
    return this.#router.ask('servers', null);
  }

  /** The counters of the servers that answer. */
  async stats(): Promise<ServerStats[]> {
    const servers = (await this.servers()).filter(({ up }) => up);
    const ask = async ({ address }: ServerStatus): Promise<ServerStats> =>
      (await this.#router.server(address, STATS_WAIT_MS)).link.request('stats', null);
    const answers = await this.#router.persist(() => Promise.allSettled(servers.map(ask)));
    return answers.flatMap((answer) => (answer.status === 'fulfilled' ? [answer.value] : []));
  }

  /**
   * Moves all leaders and replicants off a server, and resolves once it has none. It takes no new
   * ones until `undrain`. Refused with CONFLICT if an agent would have nowhere to go.
   */
  async drain(server: string, { onProgress, signal }: DrainOptions = {}): Promise<void> {
    checkName("A server's id", server);
    for (let before = -1; ;) {
      if (signal?.aborted)
        throw new DarxError('ABORTED', `Stopped waiting for ${server} to drain.`);
      const left = await this.#router.ask('drain', { server, draining: true });
      if (left !== before) onProgress?.((before = left));
      if (left === 0) return;
      await this.#router.persist(() => sleep(this.clock, DRAIN_POLL_MS));
    }
  }

  async undrain(server: string): Promise<void> {
    await this.#router.ask('drain', {
      server: checkName("A server's id", server),
      draining: false,
    });
  }

  /**
   * Writes agents to a file while they serve: each one's state, mailbox, outbox, timers, reply cache
   * and policy, at a committed point of its own. The file appears whole, or is left as it was.
   * Rejects with UNAVAILABLE or AGENT_LOST if an agent has no leader, or with STORAGE_FAILED.
   */
  backup(file: string, options: BackupOptions = {}): Promise<BackupResult> {
    return writeFile(file, (sink) => backUp(this.#router, sink, options));
  }

  /**
   * Starts the agents of a backup where they left off, in this or any other cluster. One whose name
   * is taken is skipped. None runs until all exist, so repeat a restore that failed half way.
   * Before it restores any, it rejects with STORAGE_DAMAGED if any byte is wrong or missing,
   * and with UNKNOWN_TYPE or INCOMPATIBLE if the servers lack the code.
   */
  restore(file: string, options: BackupOptions = {}): Promise<RestoreResult> {
    return readFile(file, (source) => restore(this.#router, source, options));
  }

  /** @internal */
  get router(): Router {
    return this.#router;
  }

  /** Random, or drawn from the seed under `simulate`. */
  uuid(): string {
    return randomUuid(this.#router.env.random);
  }

  /** Whatever is unanswered rejects with CLOSED. It may be called again. */
  async close(): Promise<void> {
    this.#closing.abort(closedError());
    this.#messenger.close();
    this.#router.close();
  }
}

/** @internal Resolves once a server answers, and tries for `patienceMs`. */
export async function openClient(
  env: Env,
  network: Network,
  addresses: string[],
  patienceMs = 0,
): Promise<DarxClient> {
  const router = new Router(env, (address) => network.dial(address, 'client'), addresses);
  const deadline = env.clock.monotonic() + patienceMs;
  try {
    const wanted = (): boolean => env.clock.monotonic() < deadline;
    await router.persist(() => router.anyServer(0), { patienceMs: Infinity, wanted });
  } catch (error) {
    router.close();
    throw error;
  }
  return new DarxClient(router);
}
