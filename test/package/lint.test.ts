import { expect } from 'chai';
import { ESLint } from 'eslint';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { ROOT, writeFiles } from '../cli/support.js';

describe('the lint', () => {
  it('refuses circles of static and dynamic imports, and allows those of types', async () => {
    const cwd = mkdtempSync(join(tmpdir(), 'darx-lint-'));
    try {
      writeFiles(cwd, {
        'src/a.ts': `export { b } from './b.js';`,
        'src/b.ts': `export const b = () => import('./a.js');`,
        'src/c.ts': `export { d } from './d.js'; export type C = number;`,
        'src/d.ts': `import type { C } from './c.js'; export const d: C = 1;`,
      });
      const eslint = new ESLint({ cwd, overrideConfigFile: join(ROOT, 'eslint.config.js') });
      const results = await eslint.lintFiles('src');
      const messages = results.flatMap((result) => result.messages.map(({ message }) => message));
      expect(messages).to.have.members([
        'These imports form a circle: src/a.ts -> src/b.ts -> src/a.ts.',
        'These imports form a circle: src/b.ts -> src/a.ts -> src/b.ts.',
      ]);
    } finally {
      rmSync(cwd, { recursive: true });
    }
  });
});
