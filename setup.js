// Brings a clone to where it can run: installs what the lock file names, and builds dist/.
// Each step is skipped when its result is current. It needs nothing but Node, and keeps standard
// output clean, since `npm pack` prints the archive's name there.
//
//   node setup.js [install] [build]
import { execSync } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { build, isBuilt, root } from './build.js';

const readJson = (...path) => JSON.parse(readFileSync(join(root, ...path), 'utf8'));

function isInstalled() {
  const { packages } = readJson('package-lock.json');
  const { dependencies, devDependencies } = packages[''];
  return Object.keys({ ...dependencies, ...devDependencies }).every((name) => {
    const folder = `node_modules/${name}`;
    return (
      existsSync(join(root, folder, 'package.json')) &&
      readJson(folder, 'package.json').version === packages[folder].version
    );
  });
}

const steps = process.argv.slice(2);
if (steps.includes('install') && !isInstalled()) {
  console.error('Installing the dependencies…');
  // No dependency needs its scripts, and ours would start this file again. The last two flags undo
  // what an outer `npm pack --dry-run` or `npm install --global` leaves in the environment.
  execSync('npm ci --include=dev --ignore-scripts --no-audit --no-fund --no-dry-run --no-global', {
    cwd: root,
    stdio: ['ignore', 2, 2],
  });
}
if (steps.includes('build') && !isBuilt()) await build();
