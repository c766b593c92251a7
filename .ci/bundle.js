// Joins the modules of src/ into a few files, since Node takes over a millisecond to load each.
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join, relative, sep } from 'node:path';

/** What users import, and what darx starts as a process. */
const ENTRIES = [
  'index',
  'blocks/index',
  'testing/index',
  'testing/backends/child',
  'cli/bin',
  'cli/demo',
  'cli/launcher/child',
  // Its tests run it in a process where nothing else compiles TypeScript.
  'loader/load-agents',
];

const DEFINE_REQUIRE = `import { createRequire as makeRequire } from 'node:module';
const require = makeRequire(import.meta.url);`;
const DIST = '<dist>';
const slashed = (path) => path.replaceAll(sep, '/');

export async function bundle(src, dist) {
  const { build } = createRequire(import.meta.url)('esbuild');
  const common = { outdir: dist, outbase: src, format: 'esm', target: 'es2023', logLevel: 'error' };
  const { outputFiles } = await build({
    ...common,
    entryPoints: ENTRIES.map((entry) => join(src, `${entry}.ts`)),
    absWorkingDir: dirname(src),
    chunkNames: 'chunks/[name]-[hash]',
    platform: 'node',
    bundle: true,
    splitting: true,
    write: false,
    banner: { js: DEFINE_REQUIRE },
    plugins: [keepLocations(src), requirePackages],
  });
  for (const { path, text } of outputFiles) {
    mkdirSync(dirname(path), { recursive: true });
    const located = text.replaceAll(DIST, slashed(relative(dirname(path), dist)) || '.');
    writeFileSync(path, withClassNames(located));
  }
  // The dashboard serves its page's modules one by one.
  await build({ ...common, entryPoints: [slashed(join(src, 'dashboard/page/*.ts'))] });
}

/**
 * esbuild calls a class that refers to itself `_Name`, which users would see in logs and stacks.
 * Its own cure, `keepNames`, redefines the name of every closure as it is made, which is slow.
 */
function withClassNames(text) {
  const names = [...text.matchAll(/\b(\w+) = class _\1\b/g)].map(([, name]) => name);
  return names.reduce((all, name) => all.replace(new RegExp(`\\b_${name}\\b`, 'g'), name), text);
}

/** To import a CommonJS package, Node scans it for exports, which takes longer than loading it. */
const requirePackages = {
  name: 'packages',
  setup({ onResolve, onLoad }) {
    onResolve({ filter: /^[^.]/ }, ({ path, kind }) => {
      if (kind === 'entry-point') return undefined;
      const plain = kind !== 'import-statement' || path.startsWith('node:');
      return plain ? { path, external: true } : { path, namespace: 'package' };
    });
    onLoad({ filter: /./, namespace: 'package' }, ({ path }) => ({
      contents: `module.exports = require('${path}');`,
    }));
  },
};

/** Gives each module the `import.meta.url` that it would have as a file of its own in dist/. */
function keepLocations(src) {
  const load = ({ path }) => {
    const own = slashed(relative(src, path)).replace(/\.ts$/, '.js');
    const url = `new URL('${DIST}/${own}', import.meta.url).href`;
    return {
      contents: readFileSync(path, 'utf8').replaceAll('import.meta.url', url),
      loader: 'ts',
    };
  };
  return { name: 'locations', setup: ({ onLoad }) => onLoad({ filter: /\.ts$/ }, load) };
}
