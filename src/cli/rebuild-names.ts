/** The files, folders and connections of `darx rebuild-names`. */
import { existsSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { messageOf } from '../base/assert.js';
import { systemClock } from '../base/clock.js';
import { digest } from '../base/digest.js';
import { DarxError } from '../base/errors.js';
import { DEFAULT_LIMITS } from '../base/limits.js';
import { silentLog } from '../base/logger.js';
import { systemRandom } from '../base/random.js';
import { openNameService } from '../naming/open.js';
import { publish, publishToStore } from '../server/recovery/publish-names.js';
import { rebuild, type Rebuilt } from '../server/recovery/rebuild-names.js';
import { surveyStore, type FolderSummary } from '../server/recovery/folder-survey.js';
import { openDiskStore } from '../storage/disk-store.js';
import type { Store } from '../storage/store.js';
import { grpcNetwork } from '../transport/grpc-network.js';
import { etcdOptions, serverSecurity } from './config/options.js';
import type { Values } from './config/settings.js';
import { usageError } from './failure.js';

const env = { clock: systemClock, random: systemRandom(), limits: DEFAULT_LIMITS, log: silentLog };

const openingOf = (json: string): string => `darx survey 1 ${digest(Buffer.from(json))}\n`;

/** Each path is a server's data folder, or a file of `saveSurveys`. */
export async function readSurveys(paths: string[]): Promise<FolderSummary[]> {
  const surveys: FolderSummary[] = [];
  for (const path of paths) {
    if (statSync(path, { throwIfNoEntry: false })?.isFile()) surveys.push(...loadSurveys(path));
    else if (!existsSync(join(path, 'format'))) throw usageError(`${path} is no data folder.`);
    else surveys.push(await withStore(path, (store) => surveyStore(env, store)));
  }
  return surveys;
}

export function saveSurveys(file: string, surveys: FolderSummary[]): void {
  const json = JSON.stringify(surveys);
  try {
    writeFileSync(file, openingOf(json) + json);
  } catch (cause) {
    throw new DarxError('STORAGE_FAILED', `Cannot write ${file}: ${messageOf(cause)}.`, { cause });
  }
}

export function plan(surveys: FolderSummary[]): Rebuilt {
  return rebuild(surveys, env.random);
}

export function writeToFolder(folder: string, rebuilt: Rebuilt): Promise<void> {
  return withStore(folder, (store) => publishToStore(store, rebuilt));
}

export async function writeToService(url: string, values: Values, rebuilt: Rebuilt): Promise<void> {
  const network = grpcNetwork(serverSecurity(values), env.log);
  const names = await openNameService(url, { env, network, etcd: etcdOptions(values) });
  await publish(names, rebuilt).finally(() => names.close());
}

function loadSurveys(file: string): FolderSummary[] {
  const text = readFileSync(file, 'utf8');
  const json = text.slice(text.indexOf('\n') + 1);
  if (text === openingOf(json) + json) return JSON.parse(json) as FolderSummary[];
  const why = `${file} is damaged, or is no survey of this darx. Make it again with --survey.`;
  throw new DarxError('STORAGE_DAMAGED', why);
}

async function withStore<T>(folder: string, use: (store: Store) => T | Promise<T>): Promise<T> {
  const store = await openDiskStore(folder);
  try {
    return await use(store);
  } finally {
    await store.close();
  }
}
