import { setMaxListeners } from 'node:events';
import { messageOf } from '../../base/assert.js';
import { checkKeys, checkName, invalid } from '../../base/check.js';
import { DarxError } from '../../base/errors.js';
import type { Link } from '../../transport/link.js';
import { perform } from '../operation.js';
import type { GroupRequests, KeyedPage, KeyedRecord, ServerRequests } from '../protocol.js';
import type { Router, Search } from '../router.js';
import type { BackupOptions, BackupProgress } from './options.js';

/** Most agents are small, and cost a commit each. Side by side they share them. */
const AGENTS_AT_A_TIME = 16;

/** What a backup and a restore share: a pool of workers, their progress, and a way to stop. */
export class Job {
  /** The agents that were asked for, if not all. */
  readonly chosen: string[] | undefined;
  private readonly named: ReadonlySet<string>;
  private readonly progress: BackupProgress = { agents: 0, total: 0, bytes: 0 };
  private readonly failures: unknown[] = [];
  /** Follows the user's, which would warn of a leak if it had a listener for each request. */
  private readonly signal: AbortSignal | undefined;

  constructor(
    private readonly router: Router,
    private readonly what: 'back up' | 'restore',
    private readonly options: BackupOptions,
  ) {
    const { agents } = checkKeys('Backup options', options, ['agents', 'onProgress', 'signal']);
    if (agents !== undefined && !Array.isArray(agents)) {
      throw invalid('agents', 'an array of names', agents);
    }
    this.signal = options.signal && AbortSignal.any([options.signal]);
    if (this.signal) setMaxListeners(0, this.signal);
    this.chosen = agents && [...new Set(agents.map((name) => checkName("An agent's name", name)))];
    this.named = new Set(this.chosen);
  }

  /** Whether the agent was asked for by its name. */
  names(name: string): boolean {
    return this.named.has(name);
  }

  /** The records of a page that are among those asked for. */
  wanted(page: KeyedPage, kind: 'agents' | 'ended'): KeyedRecord[] {
    if (!this.chosen || this.names(page.shard)) return page[kind];
    return page[kind].filter(([key]) => this.names(`${page.type}/${key}`));
  }

  /** Throws if the work should stop. */
  readonly check = (): void => {
    if (this.failures.length > 0) throw this.failures[0];
    const { signal } = this.options;
    if (!signal?.aborted) return;
    throw new DarxError('ABORTED', `The attempt to ${this.what} was aborted.`, {
      cause: signal.reason,
    });
  };

  /** Asks any server, for as long as the work is wanted. */
  ask<Op extends keyof ServerRequests>(
    op: Op,
    body: ServerRequests[Op][0],
  ): Promise<ServerRequests[Op][1]> {
    const { router, what, signal } = this;
    return perform(router, `The attempt to ${what}`, { signal }, (operation) =>
      router.ask(op, body, operation),
    );
  }

  /** Asks a shard's leader, and its successor if that goes away. */
  askShard<Op extends 'backupKeys' | 'restoreKeys' | 'wakeKeys'>(
    name: string,
    op: Op,
    body: GroupRequests[Op][0],
    bytes = 0,
  ): Promise<GroupRequests[Op][1]> {
    return this.persist(`shard "${name}"`, async (search) => {
      const [{ gid }, connection] = await this.router.leader(name, search);
      search.doubted = connection;
      return connection.link.request(op, { ...body, name, gid }, bytes);
    });
  }

  /** Adds to the number of agents that there are to do. */
  expect(agents: number): void {
    this.progress.total += agents;
    this.advance(0);
  }

  advance(agents: number, chunks: Uint8Array[] = []): void {
    this.progress.agents += agents;
    for (const chunk of chunks) this.progress.bytes += chunk.length;
    this.options.onProgress?.({ ...this.progress });
  }

  /** Rejects with the first failure, and only once no work is under way. */
  async each<T>(items: T[], work: (item: T) => Promise<void>): Promise<void> {
    const queue = items.values();
    const worker = async (): Promise<void> => {
      for (const item of queue) {
        this.check();
        await work(item);
      }
    };
    const guarded = () => worker().catch((error: unknown) => void this.failures.push(error));
    await Promise.all(Array.from({ length: AGENTS_AT_A_TIME }, guarded));
    this.check();
  }

  /** Moves one agent through the server that `find` gives, from the start if that goes away. */
  transfer<T>(
    name: string,
    find: (search: Search) => Promise<Link>,
    move: (link: Link, transfer: number) => Promise<T>,
  ): Promise<T> {
    return this.persist(`agent "${name}"`, async (search) => {
      const link = await find(search);
      const transfer = ++this.router.lastTransfer;
      try {
        return await move(link, transfer);
      } catch (error) {
        link.send(['abandon', transfer]);
        throw error;
      }
    });
  }

  private async persist<T>(subject: string, attempt: (search: Search) => Promise<T>): Promise<T> {
    const wanted = (): boolean => this.failures.length === 0 && !this.options.signal?.aborted;
    try {
      return await this.router.persist(attempt, { wanted });
    } catch (error) {
      this.check();
      if (!(error instanceof DarxError)) throw error;
      const text = `Cannot ${this.what} ${subject}: ${messageOf(error)}`;
      throw new DarxError(error.code, text, { cause: error });
    }
  }
}
