import { setMaxListeners } from 'node:events';
import { messageOf } from '../../base/assert.js';
import { checkKeys, checkName, invalid } from '../../base/check.js';
import { DarxError } from '../../base/errors.js';
import type { Link } from '../../transport/link.js';
import { perform } from '../operation.js';
import type { ServerRequests } from '../protocol.js';
import type { Router, Search } from '../router.js';
import type { BackupOptions, BackupProgress } from './options.js';

/** Most agents are small, and cost a commit each. Side by side they share them. */
const AGENTS_AT_A_TIME = 16;

/** What a backup and a restore share: a pool of workers, their progress, and a way to stop. */
export class Job {
  /** The agents that were asked for, if not all. */
  readonly chosen: string[] | undefined;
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

  advance(agents: number, chunks: Uint8Array[] = []): void {
    this.progress.agents += agents;
    for (const chunk of chunks) this.progress.bytes += chunk.length;
    this.options.onProgress?.({ ...this.progress });
  }

  /** Rejects with the first failure, and only once no work is under way. */
  async each(names: string[], work: (name: string) => Promise<void>): Promise<void> {
    const queue = names.values();
    this.progress.total = names.length;
    this.advance(0);
    const worker = async (): Promise<void> => {
      for (const name of queue) {
        this.check();
        await work(name);
        this.advance(1);
      }
    };
    const guarded = () => worker().catch((error: unknown) => void this.failures.push(error));
    await Promise.all(Array.from({ length: AGENTS_AT_A_TIME }, guarded));
    this.check();
  }

  /** Moves one agent through the server that `find` gives, from the start if that goes away. */
  async transfer<T>(
    name: string,
    find: (search: Search) => Promise<Link>,
    move: (link: Link, transfer: number) => Promise<T>,
  ): Promise<T> {
    const attempt = async (search: Search): Promise<T> => {
      const link = await find(search);
      const transfer = ++this.router.lastTransfer;
      try {
        return await move(link, transfer);
      } catch (error) {
        link.send(['abandon', transfer]);
        throw error;
      }
    };
    const wanted = (): boolean => this.failures.length === 0 && !this.options.signal?.aborted;
    try {
      return await this.router.persist(attempt, { wanted });
    } catch (error) {
      this.check();
      if (!(error instanceof DarxError)) throw error;
      const text = `Cannot ${this.what} agent "${name}": ${messageOf(error)}`;
      throw new DarxError(error.code, text, { cause: error });
    }
  }
}
