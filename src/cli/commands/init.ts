import { Option, type Command } from 'commander';
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import { DarxError } from '../../base/errors.js';
import { PACKAGE_ROOT, readManifest, type Manifest } from '../manifest.js';
import { examples, print } from '../output.js';
import {
  OTHER_VERSIONS,
  SUPPORT_FILES,
  TEMPLATES,
  filesOf,
  type Template,
  type TemplateName,
} from './init-templates.js';

export function init(program: Command): void {
  program
    .command('init [folder]')
    .description('write a small project: an agent, a client, a failure test and darx.yaml')
    .addOption(
      new Option('--template <name>', 'a counter, or a chat with a page and a model')
        .choices(Object.keys(TEMPLATES))
        .default('counter'),
    )
    .addHelpText('after', examples('darx init', 'darx init shop', 'darx init --template chat'))
    .action((folder: string = '.', { template }: { template: TemplateName }) => {
      const written = writeProject(folder, template);
      print(`Wrote ${written.join(', ')}.`);
      print('');
      if (resolve(folder) !== process.cwd()) print(`  cd ${folder}`);
      for (const line of ['npm install', ...TEMPLATES[template].next]) print(`  ${line}`);
    });
}

/** Overwrites nothing. An existing package.json gains only what it lacks. */
function writeProject(folder: string, name: TemplateName): string[] {
  const template: Template = TEMPLATES[name];
  const exists = (file: string) => existsSync(join(folder, file));
  const offered = filesOf(name);
  const taken = Object.keys(offered).filter(
    (file) => exists(file) && !SUPPORT_FILES.includes(file),
  );
  if (taken.length > 0) {
    throw new DarxError(
      'CONFLICT',
      `${resolve(folder)} already has ${taken.join(', ')}. Name another folder: darx init <folder>`,
    );
  }
  const files = {
    ...Object.fromEntries(Object.entries(offered).filter(([file]) => !exists(file))),
    '.gitignore': gitignore(join(folder, '.gitignore'), template),
    'package.json': manifest(folder, template),
  };
  for (const [file, text] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, file)), { recursive: true });
    writeFileSync(join(folder, file), text);
  }
  return Object.keys(files);
}

function gitignore(file: string, { ignored }: Template): string {
  const text = existsSync(file) ? readFileSync(file, 'utf8') : '';
  const listed = text.split('\n').map((line) => line.trim().replace(/^(\*\*)?\/|\/$/g, ''));
  const missing = ['node_modules/', '.darx/', ...ignored].filter(
    (name) => !listed.includes(name.replace('/', '')),
  );
  return text.replace(/[^\n]$/, '$&\n') + missing.map((name) => `${name}\n`).join('');
}

function manifest(folder: string, template: Template): string {
  const existing = existsSync(join(folder, 'package.json')) ? readManifest(folder) : undefined;
  const own = readManifest(PACKAGE_ROOT);
  const name = basename(resolve(folder))
    .toLowerCase()
    .replace(/[^a-z0-9]+/g, '-');
  const scripts = { ...existing?.scripts };
  // What `npm init` leaves there.
  if (scripts.test?.includes('no test specified')) delete scripts.test;
  const present = { ...existing?.dependencies, ...existing?.devDependencies };
  const versions: Record<string, string> = {
    ...own.dependencies,
    ...own.devDependencies,
    ...OTHER_VERSIONS,
    darx: originOfRunningCopy(),
  };
  const lacking = (wanted: string[]) =>
    Object.fromEntries(
      wanted.filter((one) => !(one in present)).map((one) => [one, versions[one]]),
    );
  const merged = {
    ...(existing ?? { name, private: true, type: 'module' }),
    scripts: { ...template.scripts, ...scripts },
    dependencies: { ...existing?.dependencies, ...lacking(['darx', ...template.packages]) },
    devDependencies: {
      ...existing?.devDependencies,
      ...lacking(['@types/node', 'typescript', ...template.tools]),
    },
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
