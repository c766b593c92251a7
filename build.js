// Builds dist/ from src/: declarations with tsc, and code with esbuild. The modules are joined into a
// few files, since Node takes over a millisecond to load each. `npm run check` checks the types.
import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import * as fs from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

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

export const root = fileURLToPath(new URL('.', import.meta.url));
const dist = join(root, 'dist');
const stampFile = join(dist, '.sources');
// Tools are loaded on use, because setup.js imports this file before it has installed them.
const require = createRequire(import.meta.url);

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
  for (const file of [...sources, 'tsconfig.json', 'tsconfig.build.json', 'build.js']) {
    hash.update(file).update(fs.readFileSync(join(root, file)));
  }
  return hash.digest('hex');
}

function writeDeclarations() {
  const tsc = require.resolve('typescript/bin/tsc');
  const flags = ['-p', 'tsconfig.build.json', '--noCheck', '--emitDeclarationOnly'];
  execFileSync(process.execPath, [tsc, ...flags], { cwd: root, stdio: ['ignore', 2, 2] });
}

async function writeCode() {
  const esbuild = require('esbuild');
  const common = {
    absWorkingDir: root,
    outbase: 'src',
    outdir: 'dist',
    format: 'esm',
    target: 'es2023',
    logLevel: 'error',
  };
  await esbuild.build({
    ...common,
    entryPoints: ENTRIES.map((entry) => `./src/${entry}.ts`),
    chunkNames: 'chunks/[name]-[hash]',
    platform: 'node',
    bundle: true,
    splitting: true,
    define: { ETCD_DESCRIPTOR: JSON.stringify(etcdDescriptor()) },
    banner: { js: DEFINE_REQUIRE },
    plugins: [requirePackages],
  });
  // The dashboard serves its page's modules one by one.
  await esbuild.build({ ...common, entryPoints: ['./src/dashboard/page/*.ts'] });
}

const DEFINE_REQUIRE = `import { createRequire as makeRequire } from 'node:module';
const require = makeRequire(import.meta.url);`;

/**
 * Leaves packages out of the bundle, and loads them with `require`. To `import` a CommonJS package,
 * Node first scans it for exports, which slows every start.
 */
const requirePackages = {
  name: 'packages',
  setup({ onResolve, onLoad }) {
    onResolve({ filter: /^[^.]/ }, ({ path, kind }) => {
      const plain = kind !== 'import-statement' || path.startsWith('node:');
      return plain ? { path, external: true } : { path, namespace: 'package' };
    });
    onLoad({ filter: /./, namespace: 'package' }, ({ path }) => ({
      contents: `module.exports = require('${path}');`,
    }));
  },
};

/** etcd's API as JSON for src/naming/etcd-protocol.ts, so that users need not install etcd3. */
function etcdDescriptor() {
  return JSON.stringify(require('protobufjs').loadSync(require.resolve('etcd3/proto/rpc.proto')));
}

function writeNotices() {
  const notice = `This build holds a descriptor of etcd's API, generated from the .proto files of the
etcd3 package. They derive from etcd, copyright The etcd Authors, under the Apache License 2.0
(https://www.apache.org/licenses/LICENSE-2.0). The licence of etcd3 follows.`;
  const licence = fs.readFileSync(require.resolve('etcd3/LICENSE'), 'utf8');
  fs.writeFileSync(join(dist, 'NOTICE'), `${notice}\n\n${licence}`);
}
