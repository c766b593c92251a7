// Compiles src/ into dist/. Types are checked by `npm run check`, not here.
import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import * as fs from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { bundle } from './bundle.js';

export const root = fileURLToPath(new URL('..', import.meta.url));
const src = join(root, 'src');
const dist = join(root, 'dist');
const stampFile = join(dist, '.sources');

function sources() {
  return fs
    .readdirSync(src, { recursive: true })
    .filter((file) => fs.statSync(join(src, file)).isFile())
    .sort();
}

function fingerprint() {
  const hash = createHash('sha256');
  for (const file of [
    ...sources(),
    '../tsconfig.json',
    '../tsconfig.build.json',
    '../.ci/bundle.js',
  ]) {
    hash.update(file).update(fs.readFileSync(join(src, file)));
  }
  return hash.digest('hex');
}

/** Whether dist/ was built from the sources as they are now. */
export function isBuilt() {
  return fs.existsSync(stampFile) && fs.readFileSync(stampFile, 'utf8') === fingerprint();
}

export async function build() {
  const stamp = fingerprint();
  fs.rmSync(dist, { recursive: true, force: true });
  const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc');
  execFileSync(
    process.execPath,
    [tsc, '-p', 'tsconfig.build.json', '--noCheck', '--emitDeclarationOnly'],
    {
      cwd: root,
      stdio: ['ignore', 2, 2],
    },
  );
  await bundle(src, dist);
  fs.chmodSync(join(dist, 'cli/bin.js'), 0o755);
  fs.writeFileSync(stampFile, stamp);
}
