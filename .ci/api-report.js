// Compares the public API with the reports in docs/api/, or with --update writes them anew.
import { Extractor, ExtractorConfig } from '@microsoft/api-extractor';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { root } from '../build.js';

const ENTRY_POINTS = {
  darx: 'index',
  testing: 'testing/index',
  blocks: 'blocks/index',
  gateway: 'gateway/index',
  browser: 'browser/index',
  ai: 'ai/index',
};
const update = process.argv.includes('--update');
const scratch = mkdtempSync(join(tmpdir(), 'darx-api-'));

for (const [name, entry] of Object.entries(ENTRY_POINTS)) {
  const types = join(root, 'dist', `${entry}.d.ts`);
  const config = ExtractorConfig.prepare({
    configObjectFullPath: undefined,
    packageJsonFullPath: join(root, 'package.json'),
    configObject: {
      projectFolder: root,
      mainEntryPointFilePath: types,
      newlineKind: 'lf',
      compiler: {
        overrideTsconfig: {
          compilerOptions: { module: 'nodenext', target: 'es2023', types: ['node'], strict: true },
          files: [types],
        },
      },
      apiReport: {
        enabled: true,
        reportFileName: name,
        reportFolder: join(root, 'docs/api'),
        reportTempFolder: scratch,
        // A type that an export refers to is part of the promise, exported or not. Those that
        // the other entry points refer to are in this report already.
        includeForgottenExports: name === 'darx',
      },
    },
  });
  const { apiReportChanged, errorCount } = Extractor.invoke(config, {
    localBuild: update,
    printApiReportDiff: !update,
  });
  if (errorCount > 0 || (apiReportChanged && !update)) process.exitCode = 1;
}
rmSync(scratch, { recursive: true });
if (process.exitCode)
  console.error('If the change is meant, run `npm run api` and commit docs/api/.');
