/**
 * Builds darx and the workload into one temporary module, and runs seeds of it in child processes.
 * That is several times faster than the test loader, which wraps every closure to keep its name, and
 * it is where bugs are planted: in the copy, never in the sources.
 */
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { mkdtemp, readFile, rm, symlink } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { build } from 'esbuild';
import type { Job, JobMessage, JobResult } from './job.js';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));

/** Replaces text that occurs exactly once in a file. */
export interface Patch {
  file: string;
  find: string;
  put: string;
}

type OnSeed = (passed: boolean) => void;

export function applyPatch(source: string, { file, find, put }: Patch): string {
  const parts = source.split(find);
  if (parts.length === 2) return parts.join(put);
  throw new Error(`A patch no longer applies: ${file} has ${parts.length - 1} of "${find}".`);
}

export async function withBuild<T>(
  patches: Patch[],
  use: (run: (job: Job, onSeed?: OnSeed) => Promise<JobResult>) => Promise<T>,
): Promise<T> {
  const folder = await mkdtemp(join(tmpdir(), 'darx-simulation-'));
  try {
    const module = join(folder, 'job.mjs');
    await symlink(join(ROOT, 'node_modules'), join(folder, 'node_modules'), 'junction');
    await bundle(module, patches);
    return await use((job, onSeed) => runJob(module, job, onSeed));
  } finally {
    await rm(folder, { recursive: true });
  }
}

async function bundle(outfile: string, patches: Patch[]): Promise<void> {
  const unused = new Set(patches);
  const load = async ({ path }: { path: string }) => {
    let source = await readFile(path, 'utf8');
    for (const patch of patches.filter(({ file }) => join(ROOT, file) === path)) {
      source = applyPatch(source, patch);
      unused.delete(patch);
    }
    const contents = source.replaceAll('import.meta.url', JSON.stringify(pathToFileURL(path)));
    return { contents, loader: 'ts' as const };
  };
  await build({
    entryPoints: [fileURLToPath(new URL('job.ts', import.meta.url))],
    tsconfig: join(ROOT, 'tsconfig.json'),
    ...{ outfile, bundle: true, packages: 'external', format: 'esm', platform: 'node' },
    ...{ target: 'node20', sourcemap: true, logLevel: 'silent' },
    plugins: [{ name: 'patch', setup: (builder) => builder.onLoad({ filter: /\.ts$/ }, load) }],
  });
  for (const { file } of unused)
    throw new Error(`A patch no longer applies: ${file} is not built.`);
}

async function runJob(module: string, job: Job, onSeed?: OnSeed): Promise<JobResult> {
  const execArgv = ['--enable-source-maps', '--max-semi-space-size=64'];
  const child = fork(module, [JSON.stringify(job)], { execArgv });
  let result: JobResult | undefined;
  child.on('message', (message: JobMessage) => {
    if (message.kind === 'end') result = message.result;
    else onSeed?.(message.passed);
  });
  await once(child, 'close');
  if (!result) throw new Error(`The job for the seeds from ${job.from} died.`);
  return result;
}
