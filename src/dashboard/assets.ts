import { readFile } from 'node:fs/promises';
import { entryModule, loadPackage, packageFile, runsFromSource } from '../base/package-files.js';
import { HttpError } from '../http/failure.js';
import type { Route } from '../http/listener.js';

/** The build copies no files, so these ship where they are. */
const STATIC = packageFile('src/dashboard/static/');

/** Compiled scripts by their source, so that an edit shows at the next reload. */
const compiled = new Map<string, string>();

/** The page, its style, its icon and its scripts. They hold no data, and so are open to all. */
export function assetRoutes(): Route[] {
  const route = (path: RegExp, type: string, read: (name: string) => Promise<string>): Route => ({
    method: 'GET',
    path,
    open: true,
    async answer({ params: [name = 'index.html'] }) {
      const text = await read(name).catch((error: NodeJS.ErrnoException) => {
        if (error.code !== 'ENOENT') throw error;
        throw new HttpError('NOT_FOUND', `The dashboard has no file ${name}.`);
      });
      return { status: 200, type, text };
    },
  });
  const readStatic = (name: string) => readFile(new URL(name, STATIC), 'utf8');
  return [
    route(/^\/$/, 'text/html', readStatic),
    route(/^\/ui\/([a-z]{1,40}\.css)$/, 'text/css', readStatic),
    route(/^\/ui\/([a-z]{1,40}\.svg)$/, 'image/svg+xml', readStatic),
    route(/^\/ui\/([a-z-]{1,40})\.js$/, 'text/javascript', readScript),
  ];
}

async function readScript(name: string): Promise<string> {
  const source = await readFile(entryModule(`dashboard/page/${name}`), 'utf8');
  if (!runsFromSource()) return source;
  // Only a checkout runs from source, and a checkout has the compiler.
  const ts = loadPackage<typeof import('typescript')>('typescript');
  const options = { target: ts.ScriptTarget.ES2023, module: ts.ModuleKind.ESNext };
  if (!compiled.has(source)) compiled.set(source, ts.transpile(source, options));
  return compiled.get(source)!;
}
