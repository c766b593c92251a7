import js from '@eslint/js';
import globals from 'globals';
import ts from 'typescript-eslint';
import { noImportCircles } from './.ci/no-import-circles.js';

/** Imports point down this list only. Folders on one line do not import each other. */
const layers = [
  ['cli'],
  ['dashboard'],
  ['http', 'grpc', 'gateway'],
  ['browser'],
  ['testing'],
  ['ai', 'blocks', 'loader'],
  ['server'],
  ['client'],
  ['replication'],
  ['agent'],
  ['naming', 'membership'],
  ['transport', 'storage', 'mapping'],
  ['base'],
];

function forbid(folder, forbidden, message) {
  const regex = `^(\\.\\./)+(${forbidden.filter((other) => other !== folder).join('|')})/`;
  return {
    files: [`src/${folder}/**`],
    rules: { 'no-restricted-imports': ['error', { patterns: [{ regex, message }] }] },
  };
}

export default ts.config(
  { ignores: ['dist', '.darx'] },
  js.configs.recommended,
  ts.configs.recommended,
  { languageOptions: { globals: globals.node } },
  { rules: { '@typescript-eslint/no-unused-vars': ['error', { argsIgnorePattern: '^_' }] } },
  // Chai's assertions, such as `.to.be.true`, are bare expressions.
  { files: ['test/**'], rules: { '@typescript-eslint/no-unused-expressions': 'off' } },
  {
    files: ['**/*.cjs', 'test/package/projects/jest/**'],
    rules: { '@typescript-eslint/no-require-imports': 'off' },
  },
  layers
    .slice(1)
    .flatMap((layer, above) =>
      layer.map((folder) =>
        forbid(folder, layers.slice(0, above + 2).flat(), 'Imports point down the layers only.'),
      ),
    ),
  forbid('blocks', layers.flat(), 'Blocks use the public API only.'),
  {
    files: ['src/**/*.ts'],
    ignores: ['src/base/package-files.ts'],
    rules: {
      'no-restricted-syntax': [
        'error',
        {
          selector: 'MetaProperty[meta.name="import"]',
          message: 'A bundle moves this module. Ask src/base/package-files.ts.',
        },
      ],
    },
  },
  {
    files: ['src/**/*.ts'],
    plugins: { darx: { rules: { 'no-import-circles': noImportCircles } } },
    rules: { 'darx/no-import-circles': 'error' },
  },
);
