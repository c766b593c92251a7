import type { Command } from 'commander';
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import { DarxError } from '../../base/errors.js';
import { PACKAGE_ROOT, readManifest, type Manifest } from '../manifest.js';
import { examples, print } from '../output.js';
import { PROJECT_FILES, SCRIPTS, SUPPORT_FILES } from './init-files.js';

export function init(program: Command): void {
  program
    .command('init [folder]')
    .description('write a small project: an agent, a client, a failure test and darx.yaml')
    .addHelpText('after', examples('darx init', 'darx init shop'))
    .action((folder: string = '.') => {
      const written = writeProject(folder);
      print(`Wrote ${written.join(', ')}.`);
      print('');
      if (resolve(folder) !== process.cwd()) print(`  cd ${folder}`);
      print('  npm install');
      print('  npm test                # crashes the leader in the middle of 100 calls');
      print('  npm start               # launches three servers and the dashboard');
      print('  npm run client          # in a second terminal');
    });
}

/** Overwrites nothing. An existing package.json gains only what it lacks. */
function writeProject(folder: string): string[] {
  const exists = (name: string) => existsSync(join(folder, name));
  const taken = Object.keys(PROJECT_FILES).filter(exists);
  if (taken.length > 0) {
    throw new DarxError(
      'CONFLICT',
      `${resolve(folder)} already has ${taken.join(', ')}. Name another folder: darx init <folder>`,
    );
  }
  const files = {
    ...PROJECT_FILES,
    ...Object.fromEntries(Object.entries(SUPPORT_FILES).filter(([name]) => !exists(name))),
    '.gitignore': gitignore(join(folder, '.gitignore')),
    'package.json': manifest(folder, exists('package.json') ? readManifest(folder) : undefined),
  };
  for (const [name, text] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), text);
  }
  return Object.keys(files);
}

function gitignore(file: string): string {
  const text = existsSync(file) ? readFileSync(file, 'utf8') : '';
  const listed = text.split('\n').map((line) => line.trim().replace(/^(\*\*)?\/|\/$/g, ''));
  const missing = ['node_modules', '.darx'].filter((name) => !listed.includes(name));
  return text.replace(/[^\n]$/, '$&\n') + missing.map((name) => `${name}/\n`).join('');
}

function manifest(folder: string, existing: Manifest | undefined): string {
  const own = readManifest(PACKAGE_ROOT);
  const name = basename(resolve(folder))
    .toLowerCase()
    .replace(/[^a-z0-9]+/g, '-');
  const scripts = { ...existing?.scripts };
  // What `npm init` leaves there.
  if (scripts.test?.includes('no test specified')) delete scripts.test;
  const present = { ...existing?.dependencies, ...existing?.devDependencies };
  const lacking = (wanted: Record<string, string | undefined>) =>
    Object.fromEntries(Object.entries(wanted).filter(([name]) => !(name in present)));
  const tools = {
    '@types/node': own.devDependencies?.['@types/node'],
    jiti: own.dependencies?.jiti,
    typescript: own.devDependencies?.typescript,
  };
  const merged = {
    ...(existing ?? { name, private: true, type: 'module' }),
    scripts: { ...SCRIPTS, ...scripts },
    dependencies: { ...existing?.dependencies, ...lacking({ darx: originOfRunningCopy() }) },
    devDependencies: { ...existing?.devDependencies, ...lacking(tools) },
  };
  return `${JSON.stringify(merged, undefined, 2)}\n`;
}

/** The new project gets darx from where this copy came: a registry, an archive, git or a folder. */
function originOfRunningCopy(): string {
  const host = resolve(PACKAGE_ROOT, '../..');
  const installed =
    basename(dirname(PACKAGE_ROOT)) === 'node_modules' && existsSync(join(host, 'package.json'));
  const { dependencies, devDependencies } = installed ? readManifest(host) : ({} as Manifest);
  const spec = dependencies?.darx ?? devDependencies?.darx ?? `file:${PACKAGE_ROOT}`;
  return spec.startsWith('file:') ? `file:${resolve(host, spec.slice('file:'.length))}` : spec;
}
