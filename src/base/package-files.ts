/**
 * Where the running copy of darx finds its files and its packages. Its code may run from src/, from
 * dist/ as ES modules or as CommonJS, or inside a user's bundle. So no other module asks where it
 * is, and a client needs none of darx's files.
 */
import { fileURLToPath, pathToFileURL } from 'node:url';
import client from './client-packages.cjs';

/** Set by build.js in the CommonJS edition, which runs in sandboxes such as Jest's. */
declare const SANDBOX_REQUIRE: NodeJS.Require | undefined;

const sandboxRequire = typeof SANDBOX_REQUIRE === 'undefined' ? undefined : SANDBOX_REQUIRE;
let ownRequire = sandboxRequire;
let manifest: URL | undefined;

/** A bundle in CommonJS has no `import.meta`. */
function ownFile(): string {
  return import.meta.url || __filename;
}

/** Node's `require` as `file` has it. Bundlers would follow an imported `createRequire`. */
export function requireFrom(file: string): NodeJS.Require {
  return process.getBuiltinModule('node:module').createRequire(file);
}

function requireHere(): NodeJS.Require {
  return (ownRequire ??= requireFrom(ownFile()));
}

/** Loads a dependency now. The build turns each static import of one into this. */
export function loadPackage<Exports>(name: string): Exports {
  const load = client.loaders[name];
  if (!load) return requireHere()(name) as Exports;
  // gRPC is CommonJS, and requires Node's own modules.
  if (!client.requiresBuiltIns()) Reflect.set(globalThis, 'require', requireHere());
  return load() as Exports;
}

/** The path of a package's main module, or of a file in it. */
export function resolvePackage(specifier: string): string {
  return requireHere().resolve(specifier);
}

/** True in a checkout's tests, which run src/ through tsx. Everyone else runs dist/. */
export function runsFromSource(): boolean {
  return /\.ts(\?|$)/.test(ownFile());
}

/** A file or folder, by its path from the folder of package.json. */
export function packageFile(path: string): URL {
  // Node resolves a package's own name to that package, from any depth inside it.
  manifest ??= pathToFileURL(resolvePackage('darx/package.json'));
  return new URL(path, manifest);
}

/** A module by its path in src/, without extension. build.js must list it as an entry. */
export function entryModule(path: string): URL {
  return packageFile(runsFromSource() ? `src/${path}.ts` : `dist/${path}.js`);
}

/** The exports of a public entry point, as this copy has them. */
export async function importEntry(path: string): Promise<unknown> {
  if (sandboxRequire) return sandboxRequire(fileURLToPath(packageFile(`dist/${path}.cjs`)));
  return import(/* webpackIgnore: true */ entryModule(path).href);
}
