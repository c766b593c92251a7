import type { Packr } from 'msgpackr';
import { loadPackage } from '../package-files.js';

const OPTIONS = {
  useRecords: false,
  variableMapSize: true,
  structuredClone: false,
  copyBuffers: true,
};

let packr: Packr | undefined;

/** Loaded on first use, which most processes never come to. */
export function msgpackr(): Packr {
  return (packr ??= new (loadPackage<typeof import('msgpackr')>('msgpackr').Packr)(OPTIONS));
}
