/** Reads each agent from its leader, page by page, into a backup. */
import { hasCode } from '../../base/assert.js';
import type { Link } from '../../transport/link.js';
import type { BackupPage } from '../protocol.js';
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
  const writer = new BackupWriter(sink);
  const names = job.chosen ?? (await job.ask('names', null));
  const ended = new Set<string>();
  await writer.begin();
  await job.each(names, (name) =>
    copy(router, job, writer, name).catch((error: unknown) => {
      if (job.chosen || !hasCode(error, 'UNKNOWN_AGENT')) throw error;
      ended.add(name);
    }),
  );
  await writer.end();
  return { agents: names.filter((name) => !ended.has(name)), bytes: writer.size };
}

function copy(router: Router, job: Job, writer: BackupWriter, name: string): Promise<void> {
  let gid: string;
  const find = async (search: Search): Promise<Link> => {
    const [route, connection] = await router.leader(name, search);
    gid = route.gid;
    search.doubted = connection;
    return connection.link;
  };
  return job.transfer(name, find, async (link, transfer) => {
    let page = await link.request<BackupPage>('backup', { name, gid, transfer });
    for (;;) {
      await writer.add(transfer, page);
      job.advance(0, page.chunks);
      if (page.last) return;
      job.check();
      page = await link.request<BackupPage>('backupMore', { transfer });
    }
  });
}
