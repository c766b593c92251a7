/**
 * Loads a user's .ts or .js file so that its `import 'darx'` is the copy that is running.
 * Classes are told apart by identity, so a second copy's TaskShell or DarxError would not be ours.
 *
 * jiti compiles TypeScript, and is handed our modules directly. It leaves plain JavaScript to Node,
 * which needs redirecting only when the file would find another copy of darx, or none.
 */
import type { TsConfigResult } from 'get-tsconfig';
import type { Jiti, TransformOptions } from 'jiti';
import { realpathSync } from 'node:fs';
import Module from 'node:module';
import { dirname, relative } from 'node:path';
import { fileURLToPath } from 'node:url';
import { messageOf } from '../base/assert.js';
import { digest } from '../base/digest.js';
import { DarxError } from '../base/errors.js';
import {
  entryModule,
  importEntry,
  loadPackage,
  packageFile,
  requireFrom,
  runsFromSource,
} from '../base/package-files.js';
import { compile, emitOptions } from './compile.js';

const OWN_ENTRIES: Record<string, string> = {
  darx: 'index',
  'darx/ai': 'ai/index',
  'darx/blocks': 'blocks/index',
};
const OWN_CODE = fileURLToPath(packageFile(runsFromSource() ? 'src/' : 'dist/'));

/** By the path of their tsconfig.json. */
const loaders = new Map<string | undefined, Jiti>();
let redirected = false;

/** The exports of the file at an absolute path. Rejects with LOAD_FAILED, in one line. */
export async function loadModule(file: string): Promise<Record<string, unknown>> {
  const ownModules = Object.create(null) as Record<string, unknown>;
  for (const [name, path] of Object.entries(OWN_ENTRIES))
    ownModules[name] = await importEntry(path);
  if (!redirected && !findsRunningCopy(file)) {
    redirected = true;
    redirectNode(ownModules);
  }
  try {
    const jiti = loaderFor(file, ownModules);
    return await jiti.import(file);
  } catch (error) {
    throw explain(file, error);
  }
}

/** A path as short as it can be told from the working folder. */
export function shortPath(path: string): string {
  const near = relative(process.cwd(), path);
  return near.startsWith('..') ? path : near || '.';
}

/** The tsconfig.json nearest to the file applies to all that the file imports, as under tsc. */
function loaderFor(file: string, virtualModules: Record<string, unknown>): Jiti {
  // An import would first scan all of a bundle for exports, which takes longer than loading it.
  const { createJiti } = loadPackage<typeof import('jiti')>('jiti');
  const project = /\.[cm]?ts$/.test(file) ? projectOf(file) : undefined;
  const known = loaders.get(project?.path);
  if (known) return known;

  const options = emitOptions(project?.config.compilerOptions);
  const plain = createJiti(entryModule('index').href, { fsCache: false }).options.transform!;
  const transform = (input: TransformOptions) => {
    const source = input.ts ? compile(input.source, input.filename ?? file, options) : undefined;
    return plain(source === undefined ? input : { ...input, source, ts: false });
  };
  // The default cache is in the temporary folder, where another user could plant code.
  const cache = `node_modules/.cache/darx/${digest(Buffer.from(JSON.stringify(options)))}`;
  const jiti = createJiti(entryModule('index').href, {
    virtualModules,
    transform,
    tsconfigPaths: project?.path ?? false,
    fsCache: fileURLToPath(packageFile(cache)),
  });
  loaders.set(project?.path, jiti);
  return jiti;
}

function projectOf(file: string): TsConfigResult | undefined {
  const { getTsconfig } = loadPackage<typeof import('get-tsconfig')>('get-tsconfig');
  try {
    return getTsconfig(dirname(file)) ?? undefined;
  } catch (error) {
    // A production install often lacks the package that tsconfig.json extends.
    process.emitWarning(
      `${shortPath(file)} is compiled without its tsconfig.json: ${messageOf(error)}`,
    );
    return undefined;
  }
}

function findsRunningCopy(file: string): boolean {
  try {
    const found = requireFrom(file).resolve('darx/package.json');
    return realpathSync(found) === realpathSync(packageFile('package.json'));
  } catch {
    return false;
  }
}

/** The parts of `node:module` that the types of Node 20 lack. */
interface ModuleInternals {
  _load(request: string, ...rest: unknown[]): unknown;
  registerHooks?(hooks: {
    resolve(name: string, context: unknown, next: (name: string, c: unknown) => unknown): unknown;
  }): void;
}

function redirectNode(modules: Record<string, unknown>): void {
  const node = Module as unknown as ModuleInternals;
  const load = node._load.bind(node);
  node._load = (request, ...rest) => modules[request] ?? load(request, ...rest);

  const urls = new Map(
    Object.entries(OWN_ENTRIES).map(([name, path]) => [name, entryModule(path).href]),
  );
  if (node.registerHooks) {
    node.registerHooks({ resolve: (name, context, next) => next(urls.get(name) ?? name, context) });
    return;
  }
  const hook = `const urls = new Map(${JSON.stringify([...urls])});
    export const resolve = (name, context, next) => next(urls.get(name) ?? name, context);`;
  Module.register(`data:text/javascript,${encodeURIComponent(hook)}`);
}

function explain(file: string, error: unknown): DarxError {
  const message = messageOf(error);
  // jiti puts a syntax error's place on the last line of its message.
  const syntax = /^(\w+): ([^]*)\n (.+):(\d+):\d+$/.exec(message);
  const place = syntax ? { file: syntax[3]!, line: syntax[4]! } : firstUserFrame(error);
  const where = place ? `${shortPath(place.file)}:${place.line}` : shortPath(file);
  const cause = (syntax?.[2] ?? message).trim().split('\n')[0]!.trim();
  const hint = isInStandardDecorator(error)
    ? '. If this decorator takes a target, a key and a descriptor, set experimentalDecorators in tsconfig.json.'
    : '';
  return new DarxError('LOAD_FAILED', `Cannot load ${where}: ${cause}${hint}`, { cause: error });
}

/** esbuild's helper of this name calls them. A legacy decorator then finds its arguments missing. */
function isInStandardDecorator(error: unknown): boolean {
  return error instanceof TypeError && /^\s+at __decorateElement /m.test(error.stack ?? '');
}

function firstUserFrame(error: unknown): { file: string; line: string } | undefined {
  const stack = error instanceof Error ? (error.stack ?? '') : '';
  for (const [, where, line] of stack.matchAll(
    /^\s+at (?:async )?(?:.*? \()?(.+):(\d+):\d+\)?$/gm,
  )) {
    const file = where!.startsWith('file:') ? fileURLToPath(where!) : where!;
    const ours = file.startsWith(OWN_CODE);
    if (!ours && !/^(node|data):|[\\/]node_modules[\\/]/.test(file)) return { file, line: line! };
  }
  return undefined;
}
