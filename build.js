// Builds dist/ from src/: declarations with tsc, and code with esbuild. The modules are joined into a
// few files, since Node takes over a millisecond to load each. `npm run check` checks the types.
import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import * as fs from 'node:fs';
import { createRequire } from 'node:module';
import { join, posix } from 'node:path';
import { fileURLToPath } from 'node:url';

/** What users import, and what darx starts as a process or a thread. */
const ENTRIES = [
  'index',
  'ai/index',
  'blocks/index',
  'gateway/index',
  'testing/index',
  'testing/backends/child',
  'cli/bin',
  'cli/demo',
  'cli/launcher/child',
  'membership/thread/worker',
  // Its tests run it in a process where nothing else compiles TypeScript.
  'loader/load-agents',
];

export const root = fileURLToPath(new URL('.', import.meta.url));
const dist = join(root, 'dist');
const stampFile = join(dist, '.sources');
// Tools are loaded on use, because setup.js imports this file before it has installed them.
const require = createRequire(import.meta.url);
const manifest = require('./package.json');

/** Whether dist/ was built from the sources as they are. */
export function isBuilt() {
  return fs.existsSync(stampFile) && fs.readFileSync(stampFile, 'utf8') === fingerprint();
}

export async function build() {
  const stamp = fingerprint();
  fs.rmSync(dist, { recursive: true, force: true });
  writeDeclarations();
  await writeCode();
  writeNotices();
  fs.chmodSync(join(dist, 'cli/bin.js'), 0o755);
  fs.writeFileSync(stampFile, stamp);
}

function fingerprint() {
  const sources = fs
    .readdirSync(join(root, 'src'), { recursive: true })
    .map((file) => join('src', file))
    .filter((file) => fs.statSync(join(root, file)).isFile())
    .sort();
  const hash = createHash('sha256');
  for (const file of [
    ...sources,
    'tsconfig.json',
    'tsconfig.build.json',
    'package.json',
    'build.js',
  ]) {
    hash.update(file).update(fs.readFileSync(join(root, file)));
  }
  return hash.digest('hex');
}

function writeDeclarations() {
  const tsc = require.resolve('typescript/bin/tsc');
  const flags = ['-p', 'tsconfig.build.json', '--noCheck', '--emitDeclarationOnly'];
  execFileSync(process.execPath, [tsc, ...flags], { cwd: root, stdio: ['ignore', 2, 2] });
}

/** It stays a file of its own, beside the chunk that imports it. */
const CLIENT_PACKAGES = 'dist/chunks/client-packages.cjs';

const COMMON = {
  absWorkingDir: root,
  outbase: 'src',
  outdir: 'dist',
  format: 'esm',
  target: 'es2023',
  logLevel: 'error',
};

async function writeCode() {
  const esbuild = require('esbuild');
  const { metafile } = await esbuild.build({
    ...COMMON,
    entryPoints: ENTRIES.map((entry) => `./src/${entry}.ts`),
    chunkNames: 'chunks/[name]-[hash]',
    platform: 'node',
    bundle: true,
    splitting: true,
    metafile: true,
    define: { ETCD_DESCRIPTOR: JSON.stringify(etcdDescriptor()) },
    plugins: [loadPackages],
  });
  fs.copyFileSync(join(root, 'src/base/client-packages.cjs'), join(root, CLIENT_PACKAGES));
  // The dashboard serves its page's modules one by one.
  await esbuild.build({ ...COMMON, entryPoints: ['./src/dashboard/page/*.ts'] });
  // One file that imports nothing, so that a page can load it without a bundler.
  await esbuild.build({
    ...COMMON,
    entryPoints: ['./src/browser/index.ts'],
    platform: 'browser',
    bundle: true,
    minify: true,
  });
  await writeCommonJs(metafile.outputs);
}

/**
 * Leaves packages out of the bundle, and loads them with `loadPackage`. To `import` a CommonJS
 * package, Node first scans it for exports, which slows every start. A peer is the user's own, and
 * must be the copy that the user imports.
 */
const loadPackages = {
  name: 'packages',
  setup({ onResolve, onLoad }) {
    onResolve({ filter: /client-packages\.cjs$/ }, ({ path }) => ({ path, external: true }));
    onResolve({ filter: /^[^.]/ }, ({ path, kind }) => {
      const peer = path in (manifest.peerDependencies ?? {});
      const plain = peer || kind !== 'import-statement' || path.startsWith('node:');
      return plain ? { path, external: true } : { path, namespace: 'package' };
    });
    onLoad({ filter: /./, namespace: 'package' }, ({ path }) => ({
      contents: `import { loadPackage } from './src/base/package-files.ts';
        module.exports = loadPackage('${path}');`,
      resolveDir: root,
    }));
  },
};

/**
 * Jest runs modules in a sandbox that cannot require an ES module, so dist/commonjs/ has the public
 * entry points once more. Whoever else requires darx gets the ES modules, and so never a second copy.
 */
async function writeCommonJs(outputs) {
  const entries = Object.values(manifest.exports)
    .filter((target) => target.require)
    .map((target) => posix.normalize(target.default));
  const files = new Set(entries);
  for (const file of files) {
    for (const { path, external } of outputs[file]?.imports ?? []) if (!external) files.add(path);
  }
  const setup = ({ onResolve }) =>
    onResolve({ filter: /./ }, ({ path, kind }) => {
      if (kind === 'entry-point') return undefined;
      return { path: path.replace(/^(\..*)\.js$/, '$1.cjs'), external: true };
    });
  await require('esbuild').build({
    ...COMMON,
    entryPoints: [...files, CLIENT_PACKAGES],
    outbase: 'dist',
    outdir: 'dist/commonjs',
    outExtension: { '.js': '.cjs' },
    format: 'cjs',
    platform: 'node',
    bundle: true,
    supported: { 'dynamic-import': false },
    define: { SANDBOX_REQUIRE: 'require', 'import.meta.url': '__filename' },
    plugins: [{ name: 'one by one', setup }],
  });
  for (const entry of entries) {
    const twin = entry.replace(/^dist(.*)js$/, 'dist/commonjs$1cjs');
    const [own, sandboxed] = [entry, twin].map((to) => posix.relative(posix.dirname(entry), to));
    const write = (ending, text) => fs.writeFileSync(join(root, entry.slice(0, -2) + ending), text);
    write('d.cts', `export * from './${own}';\n`);
    write(
      'cjs',
      `// In a sandbox, Node's own classes are of another realm.
const sandboxed = !(Buffer instanceof Function);
module.exports = sandboxed ? require('./${sandboxed}') : require('./${own}');\n`,
    );
  }
}

/** etcd's API as JSON for src/naming/etcd-protocol.ts, so that users need not install etcd3. */
function etcdDescriptor() {
  return JSON.stringify(require('protobufjs').loadSync(require.resolve('etcd3/proto/rpc.proto')));
}

function writeNotices() {
  const notice = `This build holds a descriptor of etcd's API, generated from the .proto files of the
etcd3 package. They derive from etcd, copyright The etcd Authors, under the Apache License 2.0
(https://www.apache.org/licenses/LICENSE-2.0). The licence of etcd3 follows.`;
  const licence = (file) => fs.readFileSync(join(root, 'node_modules', file), 'utf8');
  const parser = 'browser/index.js holds the eventsource-parser package. Its licence follows.';
  const notices = [notice, licence('etcd3/LICENSE'), parser, licence('eventsource-parser/LICENSE')];
  fs.writeFileSync(join(dist, 'NOTICE'), notices.join('\n\n'));
}
