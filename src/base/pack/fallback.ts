import { createRequire } from 'node:module';
import type { Packr } from 'msgpackr';

const OPTIONS = {
  useRecords: false,
  variableMapSize: true,
  structuredClone: false,
  copyBuffers: true,
};

let packr: Packr | undefined;

/** Loaded on first use, which most processes never come to. */
export function msgpackr(): Packr {
  const load = () => createRequire(import.meta.url)('msgpackr') as typeof import('msgpackr');
  return (packr ??= new (load().Packr)(OPTIONS));
}
