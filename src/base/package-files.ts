/**
 * Where the files of the running copy of darx lie. The build moves modules into shared chunks, so a
 * module cannot find a file from its own location, and asks here. A client needs none of these files.
 */
import { createRequire } from 'node:module';
import { pathToFileURL } from 'node:url';

let manifest: URL | undefined;

/** True in a checkout's tests, which run src/ through tsx. Everyone else runs dist/. */
export function runsFromSource(): boolean {
  return new URL(import.meta.url).pathname.endsWith('.ts');
}

/** A file or folder, by its path from the folder of package.json. */
export function packageFile(path: string): URL {
  // Node resolves a package's own name to that package, from any depth inside it.
  manifest ??= pathToFileURL(createRequire(import.meta.url).resolve('darx/package.json'));
  return new URL(path, manifest);
}

/** A module by its path in src/, without extension. build.js must list it as an entry. */
export function entryModule(path: string): URL {
  return packageFile(runsFromSource() ? `src/${path}.ts` : `dist/${path}.js`);
}
