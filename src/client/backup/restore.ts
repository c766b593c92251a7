/**
 * Checks a whole backup, and sends each agent to a server that founds a group for it, or to its
 * shard. Only when all exist are they woken, so that none finds another missing.
 */
import { isShardName } from '../../agent/shard/shard-name.js';
import { DarxError } from '../../base/errors.js';
import { randomId } from '../../base/random.js';
import { suggest } from '../../base/suggest.js';
import type { Link } from '../../transport/link.js';
import type { BackupHead } from '../protocol.js';
import type { Router, Search } from '../router.js';
import { readPage, readSections, type KeyedPlace, type Section, type Source } from './format.js';
import { Job } from './job.js';
import type { BackupOptions, RestoreResult } from './options.js';
import { KeyedRestore } from './restore-keyed.js';

const DIAL_MS = 500;
const WOKEN_AT_A_TIME = 256;

export async function restore(
  router: Router,
  source: Source,
  options: BackupOptions = {},
): Promise<RestoreResult> {
  const job = new Job(router, 'restore', options);
  const places: KeyedPlace[] = [];
  const inShards = new Set<string>();
  let keyedCount = 0;
  const all = await readSections(source, job.check, (page, place) => {
    const agents = job.wanted(page, 'agents');
    if (agents.length + job.wanted(page, 'ended').length > 0) places.push(place);
    keyedCount += agents.length;
    for (const name of [page.shard, ...agents.map(([key]) => `${page.type}/${key}`)])
      if (job.names(name)) inShards.add(name);
  });
  const sections = new Map(all.map((section) => [section.head.name, section]));
  const asked = job.chosen ?? [...sections.keys()].sort();
  const names = asked.filter((name) => sections.has(name));
  const absent = asked.find((name) => !sections.has(name) && !inShards.has(name));
  if (absent !== undefined) {
    const text = `The backup ${source.name} has no agent "${absent}".${suggest(absent, sections.keys())}`;
    throw new DarxError('UNKNOWN_AGENT', text);
  }

  const taken = new Set(await job.ask('names', null));
  const free = names.filter((name) => !taken.has(name));
  await checkCode(job, [...free.map((name) => sections.get(name)!.head), ...places]);
  const keyed = new KeyedRestore(job, source, places);
  const { restored, counts } = keyed;
  job.expect(free.length + keyedCount);
  await keyed.prepare();
  await job.each(free, async (name) => {
    if (await send(router, job, source, sections.get(name)!)) restored.add(name);
    job.advance(1);
  });
  await keyed.store();
  // An agent that was there before may be left from a restore that was cut short.
  const sleepers = names.filter((name) => restored.has(name) || taken.has(name));
  const wake = async (name: string) => (await job.ask('wake', { name })) && restored.add(name);
  while (sleepers.length > 0) await Promise.all(sleepers.splice(0, WOKEN_AT_A_TIME).map(wake));
  await keyed.wake();
  const listed = asked.filter((name) => sections.has(name) || !isShardName(name));
  return {
    restored: listed.filter((name) => restored.has(name)),
    skipped: listed.filter((name) => !restored.has(name)),
    ...(counts.restored + counts.skipped > 0 && { keyed: counts }),
  };
}

/** Missing code is the likeliest mistake, and should not leave a cluster half restored. */
async function checkCode(job: Job, heads: Pick<BackupHead, 'type' | 'version'>[]): Promise<void> {
  const needs = new Map(heads.map((head) => [`${head.version} ${head.type}`, head]));
  for (const { type, version } of needs.values()) await job.ask('hasCode', { type, version });
}

/** Resolves with whether the name was free. */
function send(router: Router, job: Job, source: Source, section: Section): Promise<boolean> {
  const { name, type } = section.head;
  const id = randomId(router.env.random);
  const find = async (search: Search): Promise<Link> => {
    const [, { link }] = await router.place(name, type, search, DIAL_MS);
    return link;
  };
  return job.transfer(name, find, async (link, transfer) => {
    let founded = false;
    for (const place of section.pages) {
      job.check();
      const page = await readPage(source, place);
      founded = await link.request<boolean>('restore', { transfer, id, page }, place.length);
      job.advance(0, page.chunks);
    }
    return founded;
  });
}
