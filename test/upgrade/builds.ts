/**
 * The two builds that meet in these tests. Each is used as a user would: through the entry points
 * and the command that its package.json names.
 */
import { execFileSync, spawnSync } from 'node:child_process';
import * as fs from 'node:fs';
import { homedir } from 'node:os';
import { dirname, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { ROOT } from '../cli/support.js';

const RELEASE_1 = 'd26255ebe5d3d71baeb4f9fc87f688e6397a2089';

export interface Build {
  name: 'release 1' | 'today';
  root: string;
  bin: string;
  darx: typeof import('darx');
  blocks: typeof import('darx/blocks');
  testing: typeof import('darx/testing');
}

export const release1 = await load('release 1', cachedBuild(RELEASE_1));
export const today = await load('today', ROOT);

async function load(name: Build['name'], root: string): Promise<Build> {
  const { bin, exports } = JSON.parse(fs.readFileSync(join(root, 'package.json'), 'utf8'));
  const entry = (path: string) => import(pathToFileURL(join(root, exports[path].default)).href);
  return {
    name,
    root,
    bin: join(root, bin.darx),
    darx: await entry('.'),
    blocks: await entry('./blocks'),
    testing: await entry('./testing'),
  };
}

/** Builds a commit with its own lock file and scripts. The folder appears whole or not at all. */
function cachedBuild(commit: string): string {
  const cache = process.env.XDG_CACHE_HOME || join(homedir(), '.cache');
  const folder = join(cache, 'darx', `${commit}-${process.platform}-${process.arch}`);
  if (fs.existsSync(folder)) return folder;

  console.error(`Building ${commit} into ${folder}…`);
  fs.mkdirSync(dirname(folder), { recursive: true });
  const draft = fs.mkdtempSync(`${folder}-draft-`);
  try {
    execFileSync('tar', ['-x', '-f', '-'], { cwd: draft, input: archiveOf(commit) });
    // Release 1 keeps the script in .ci/.
    const setup = fs.existsSync(join(draft, 'setup.js')) ? 'setup.js' : '.ci/setup.js';
    execFileSync(process.execPath, [setup, 'install', 'build'], {
      cwd: draft,
      stdio: ['ignore', 2, 2],
    });
    fs.renameSync(draft, folder);
  } catch (error) {
    // Another run may have finished first.
    if (!fs.existsSync(folder)) throw error;
  } finally {
    fs.rmSync(draft, { recursive: true, force: true });
  }
  return folder;
}

function archiveOf(commit: string): Buffer {
  const git = (...args: string[]) => spawnSync('git', args, { cwd: ROOT, maxBuffer: Infinity });
  // A shallow clone lacks the commit.
  if (git('cat-file', '-e', commit).status !== 0) git('fetch', '--no-tags', 'origin', commit);
  const { status, stdout, stderr, error } = git('archive', commit);
  if (status === 0) return stdout;
  throw new Error(
    `Cannot take commit ${commit} from git: ${error?.message ?? String(stderr).trim()}. Run this in a clone with the whole history.`,
  );
}
