/**
 * Reads each agent from its leader, page by page, into a backup. Agents with groups of their own
 * come first, and then the shards. So one that is promoted meanwhile is found in its shard or through
 * its forward, and one that has been read by name is left out there.
 */
import { splitName } from '../../agent/api/keys.js';
import { isShardName, typeOfShard } from '../../agent/shard/shard-name.js';
import { hasCode } from '../../base/assert.js';
import { DarxError } from '../../base/errors.js';
import type { Link } from '../../transport/link.js';
import type { BackupPage, GroupRequests, KeyedPage, KeyedRecord, Route } from '../protocol.js';
import type { Router, Search } from '../router.js';
import { BackupWriter, type Sink } from './format.js';
import { Job } from './job.js';
import type { BackupOptions, BackupResult } from './options.js';

export async function backUp(
  router: Router,
  sink: Sink,
  options: BackupOptions = {},
): Promise<BackupResult> {
  const job = new Job(router, 'back up', options);
  const { chosen } = job;
  const names = chosen?.filter((name) => !isShardName(name)) ?? (await job.ask('names', null));
  const types = await job.ask('keyedTypes', { type: null }).catch((error: unknown) => {
    // A server of release 1 has none.
    if (hasCode(error, 'UNSUPPORTED')) return [];
    throw error;
  });
  const sharded = new Set(types.flatMap(([type, shards]) => (shards.length > 0 ? [type] : [])));
  const shards = chosen?.filter(isShardName) ?? types.flatMap(([, shards]) => shards);
  const mayBeKeyed = (name: string): boolean => sharded.has(splitName(name)?.type ?? '');

  const writer = new BackupWriter(sink);
  const copier = new Copier(router, job, writer);
  await writer.begin(shards.length > 0 || names.some(mayBeKeyed));
  job.expect(names.length);
  await job.each(names, (name) => (chosen ? copier.copy(name) : copier.copyIfExists(name)));
  await job.each(shards, (shard) => copier.copyShard(shard));
  await writer.end();
  const { copied, keyed } = copier;
  const agents = chosen ? names : [...copied].sort();
  return { agents, ...(keyed > 0 && { keyed }), bytes: writer.size };
}

class Copier {
  /** The agents that were read by name, and how many others there are. */
  readonly copied = new Set<string>();
  keyed = 0;

  constructor(
    private readonly router: Router,
    private readonly job: Job,
    private readonly writer: BackupWriter,
  ) {}

  async copy(name: string): Promise<void> {
    const { router, job, writer } = this;
    let route: Route;
    const find = async (search: Search): Promise<Link> => {
      const [found, connection] = await router.leader(name, search);
      route = found;
      search.doubted = connection;
      return connection.link;
    };
    await job.transfer(name, find, async (link, transfer) => {
      const { gid, range } = route;
      if (range) return this.copyKey(link, name, gid);
      let page = await link.request<BackupPage>('backup', { name, gid, transfer });
      for (;;) {
        await writer.add(transfer, page);
        job.advance(0, page.chunks);
        if (page.last) return;
        job.check();
        page = await link.request<BackupPage>('backupMore', { transfer });
      }
    });
    this.copied.add(name);
    job.advance(1);
  }

  async copyIfExists(name: string): Promise<void> {
    await this.copy(name).catch((error: unknown) => {
      if (!hasCode(error, 'UNKNOWN_AGENT')) throw error;
      this.job.expect(-1);
    });
  }

  /** Each page is a request of its own, so a takeover repeats only one. */
  async copyShard(shard: string): Promise<void> {
    const { job } = this;
    const nameOf = (key: string): string => `${typeOfShard(shard)}/${key}`;
    const isNew = (key: string): boolean => !this.copied.has(nameOf(key));
    const unread = (records: KeyedRecord[]) => records.filter(([key]) => isNew(key));
    // Agents come and go meanwhile, so the shard's count is an estimate.
    let expected = 0;
    const expect = (agents: number): void => {
      job.expect(agents - expected);
      expected = agents;
    };
    let count = 0;
    for (let from: string | null = ''; from !== null; job.check()) {
      const reading: Reading = await job.askShard(shard, 'backupKeys', { from });
      const { page, elsewhere, total, next } = reading;
      const agents = unread(page.agents);
      count += agents.length;
      expect(next === null ? count : Math.max(count, total));
      await this.write({ ...page, agents, ended: unread(page.ended) });
      job.advance(agents.length);
      for (const key of elsewhere.filter(isNew)) {
        job.expect(1);
        await this.copyIfExists(nameOf(key));
      }
      from = next;
    }
    this.keyed += count;
  }

  private async copyKey(link: Link, name: string, gid: string): Promise<void> {
    const { page } = await link.request<Reading>('backupKeys', { name, gid, from: '' });
    if (page.agents.length > 0) return this.write(page);
    throw new DarxError('UNKNOWN_AGENT', `There is no agent "${name}".`);
  }

  private async write(page: KeyedPage): Promise<void> {
    const records = [...page.agents, ...page.ended].map(([, record]) => record);
    if (records.length > 0) await this.writer.addKeyed(page);
    this.job.advance(0, records);
  }
}

type Reading = GroupRequests['backupKeys'][1];
