// An eslint rule against circles of value imports, static or dynamic. The graph is esbuild's, so it
// has exactly the imports that are left once types are erased. It is read once for each run.
import { buildSync } from 'esbuild';
import { relative, sep } from 'node:path';

const graphs = new Map();

/** What each file under `root`/src imports, by paths from `root`. */
function graphOf(root) {
  if (!graphs.has(root)) {
    const { metafile } = buildSync({
      absWorkingDir: root,
      entryPoints: ['./src/**/*.ts'],
      outdir: 'unwritten',
      write: false,
      bundle: true,
      splitting: true,
      format: 'esm',
      platform: 'node',
      packages: 'external',
      metafile: true,
      logLevel: 'silent',
    });
    graphs.set(root, metafile.inputs);
  }
  return graphs.get(root);
}

/** The shortest chain of imports that leads from a file back to it, if there is one. */
function circleThrough(start, graph) {
  const chains = new Map([[start, [start]]]);
  for (const [file, chain] of chains) {
    for (const { path } of graph[file]?.imports ?? []) {
      if (path === start) return [...chain, start];
      if (!chains.has(path)) chains.set(path, [...chain, path]);
    }
  }
  return undefined;
}

export const noImportCircles = {
  meta: { type: 'problem', messages: { circle: 'These imports form a circle: {{files}}.' } },
  create: ({ cwd, filename, report }) => ({
    Program() {
      const circle = circleThrough(relative(cwd, filename).replaceAll(sep, '/'), graphOf(cwd));
      if (!circle) return;
      const data = { files: circle.join(' -> ') };
      report({ loc: { line: 1, column: 0 }, messageId: 'circle', data });
    },
  }),
};
