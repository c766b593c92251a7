import { expect } from 'chai';
import { buildSync } from 'esbuild';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { ROOT, workbench } from '../cli/support.js';

describe('the build of darx/browser', () => {
  const bench = workbench();

  it('is under 10 kB gzipped, and needs nothing of Node', () => {
    const file = readFileSync(join(ROOT, 'dist/browser/index.js'), 'utf8');
    expect(file).not.to.match(/\bnode:|\bBuffer\b|\bprocess\.|\brequire\(|\bimport\b/);
    const absWorkingDir = bench.project({ 'page.js': `export * from 'darx/browser';` });
    const { outputFiles, metafile } = buildSync({
      absWorkingDir,
      entryPoints: ['page.js'],
      bundle: true,
      format: 'esm',
      minify: true,
      metafile: true,
      write: false,
    });
    expect(Object.keys(metafile.inputs)).to.have.length(2);
    for (const code of [file, outputFiles[0].text])
      expect(gzipSync(code).length).to.be.below(10_000);
  });
});
