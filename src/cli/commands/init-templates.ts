/** What `darx init` can write. The code works in an ESM and in a CommonJS project. */
import { readFileSync, readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { PACKAGE_ROOT } from '../manifest.js';

export interface Template {
  /** For package.json, unless it has a script of that name. */
  scripts: Record<string, string>;
  /** Dependencies and development dependencies, besides those of every project. */
  packages: string[];
  tools: string[];
  ignored: string[];
  /** What to run after `npm install`. */
  next: string[];
}

export const TEMPLATES = {
  counter: {
    scripts: {
      start: 'darx launch darx.yaml --watch',
      client: 'jiti client.ts',
      test: 'jiti test/counter.test.ts',
    },
    packages: [],
    tools: ['jiti'],
    ignored: [],
    next: [
      'npm test                # crashes the leader in the middle of 100 calls',
      'npm start               # launches three servers and the dashboard',
      'npm run client          # in a second terminal',
    ],
  },
  chat: {
    scripts: {
      start: 'concurrently --kill-others --raw npm:cluster npm:web',
      cluster: 'darx launch darx.yaml --watch --env-file .env',
      web: 'jiti server.ts',
      test: 'jiti test/chat.test.ts',
    },
    packages: ['@ai-sdk/openai-compatible', 'ai', 'esbuild', 'jiti', 'zod'],
    tools: ['concurrently'],
    ignored: ['.env'],
    next: [
      'npm test                # crashes the leader in the middle of an answer',
      'npm start               # three servers, and the chat at http://127.0.0.1:3000',
    ],
  },
} satisfies Record<string, Template>;

export type TemplateName = keyof typeof TEMPLATES;

/** Any other package gets the version that darx itself is tested with. */
export const OTHER_VERSIONS = { concurrently: '^9.2.1' };

/** Written only where the project has none of its own. */
export const SUPPORT_FILES = ['tsconfig.json', 'README.md', '.env'];

const TSCONFIG = `{
  "compilerOptions": {
    "target": "ES2023",
    "module": "NodeNext",
    "types": ["node"],
    "strict": true,
    "skipLibCheck": true,
    "noEmit": true
  }
}
`;

/** The texts of a template's files, by their paths. A name's leading `_` stands for a dot. */
export function filesOf(template: TemplateName): Record<string, string> {
  const folder = join(PACKAGE_ROOT, 'src/cli/templates', template);
  const files = (readdirSync(folder, { recursive: true }) as string[])
    .filter((name) => statSync(join(folder, name)).isFile())
    .sort()
    .map((name) => [name.replace(/^_/, '.'), readFileSync(join(folder, name), 'utf8')]);
  return { ...Object.fromEntries(files), 'tsconfig.json': TSCONFIG };
}
