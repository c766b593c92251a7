import { readFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { packageFile } from '../base/package-files.js';

export interface Manifest {
  version: string;
  scripts?: Record<string, string>;
  dependencies?: Record<string, string>;
  devDependencies?: Record<string, string>;
}

/** The folder of the running copy of darx. */
export const PACKAGE_ROOT = resolve(fileURLToPath(packageFile('.')));

/** A folder's package.json. */
export function readManifest(folder: string): Manifest {
  const text = readFileSync(join(folder, 'package.json'), 'utf8');
  return JSON.parse(text.replace(/^\ufeff/, '')) as Manifest;
}
