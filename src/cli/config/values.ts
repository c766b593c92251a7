/**
 * Readers of single values. A flag, a variable and a scalar of the config file are all text, and
 * go through the same reader, so `3` and `"3"` cannot differ and YAML never guesses a type.
 */
import { readFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { resolve } from 'node:path';
import { messageOf } from '../../base/assert.js';
import { suggest } from '../../base/suggest.js';
import { fromTaggedJson } from '../../mapping/tagged-json.js';
import { parseAddress } from '../../transport/address.js';
import { usageError } from '../failure.js';
import { decodeText } from './decode.js';

/** Where a value stands. */
export interface Origin {
  /** For messages: a flag, a variable, or a file's line and key. */
  label: string;
  /** What a relative path starts from. */
  folder: string;
}

export type Reader<T> = (text: string, origin: Origin) => T;

function refuse(text: string, origin: Origin, expected: string, hint = ''): never {
  throw usageError(`${origin.label} must be ${expected}, not ${JSON.stringify(text)}.${hint}`);
}

/** Reads an argument of the command line. */
export function argument<T>(label: string, read: Reader<T>): (text: string) => T {
  return (text) => read(text, { label, folder: process.cwd() });
}

/** Taken as it is, spaces and all. */
export const verbatim: Reader<string> = (text, origin) =>
  text === '' ? refuse(text, origin, 'some text') : text;

export const word: Reader<string> = (text, origin) => verbatim(text.trim(), origin);

export const path: Reader<string> = (text, origin) =>
  resolve(origin.folder, word(text, origin).replace(/^~(?=\/|$)/, homedir));

export function integer(min: number, max = Number.MAX_SAFE_INTEGER): Reader<number> {
  const range = max === Number.MAX_SAFE_INTEGER ? `of at least ${min}` : `from ${min} to ${max}`;
  return (text, origin) => {
    // A leading zero means octal to some, and "1.000" a thousand.
    const plain = /^\+?(0|[1-9]\d*(_\d{3})*)(\.00?)?$/.test(text.trim());
    const value = Number(text.replaceAll('_', ''));
    return plain && value >= min && value <= max
      ? value
      : refuse(text, origin, `a whole number ${range}`);
  };
}

export const fraction: Reader<number> = (text, origin) =>
  /^(\d+(\.\d+)?|\.\d+)(e[-+]?\d+)?$/i.test(text.trim()) && Number(text) <= 1
    ? Number(text)
    : refuse(text, origin, 'a number from 0 to 1');

function quantity(units: Record<string, number>, expected: string): Reader<number> {
  const factors = new Map(Object.entries({ '': 1, ...units }));
  return (text, origin) => {
    const [, amount, unit] = /^(\d+(?:_\d{3})*(?:\.\d+)?)\s*([a-z]*)$/i.exec(text.trim()) ?? [];
    const factor = factors.get(unit?.toLowerCase() ?? '') ?? NaN;
    const value = Number(amount?.replaceAll('_', '')) * factor;
    const ambiguous = factor === 1 && /\.(?!00?$)/.test(amount ?? '');
    return value >= 1 && value <= Number.MAX_SAFE_INTEGER && !ambiguous
      ? Math.round(value)
      : refuse(text, origin, expected);
  };
}

/** In milliseconds. */
export const duration = quantity(
  { ms: 1, s: 1e3, sec: 1e3, m: 6e4, min: 6e4, h: 3.6e6, d: 8.64e7 },
  'a duration such as 500ms, 2s or 5m',
);

/** In bytes. */
export const size = quantity(
  { b: 1, kb: 1e3, mb: 1e6, gb: 1e9, kib: 2 ** 10, mib: 2 ** 20, gib: 2 ** 30 },
  'a size such as 4096, 64KiB or 16MiB',
);

export const boolean: Reader<boolean> = (text, origin) => {
  if (/^(true|yes|on|1)$/i.test(text.trim())) return true;
  if (/^(false|no|off|0)$/i.test(text.trim())) return false;
  return refuse(text, origin, 'true or false');
};

export function oneOf<const T extends string>(...choices: T[]): Reader<T> {
  return (text, origin) =>
    choices.find((choice) => choice === text.trim().toLowerCase()) ??
    refuse(text, origin, `one of ${choices.join(', ')}`, suggest(text.trim(), choices));
}

export const strategy = oneOf('passive', 'active', 'quorum', 'adaptive');

export const address: Reader<string> = (text, origin) => {
  try {
    parseAddress(text.trim());
  } catch {
    refuse(text, origin, 'HOST:PORT, such as 127.0.0.1:6789 or [::1]:6789');
  }
  return text.trim();
};

export const namesUrl: Reader<string> = (text, origin) =>
  /^(darx|etcd):\/\/./.test(text.trim())
    ? text.trim()
    : refuse(text, origin, 'darx://HOST:PORT or etcd://HOST:PORT,HOST:PORT,…');

/** Values with commas between them. The config file may give a YAML list instead. */
export function listOf<T>(read: Reader<T>): Reader<T[]> & { list: true } {
  const readAll: Reader<T[]> = (text, origin) => text.split(',').map((one) => read(one, origin));
  return Object.assign(readAll, { list: true as const });
}

/** A file's text, read only on demand: a client may lack the right to read a server's key. */
export const fileText: Reader<() => string> = (text, origin) => {
  const file = path(text, origin);
  return () => {
    let content: string;
    try {
      content = decodeText(readFileSync(file), file).trim();
    } catch (error) {
      throw usageError(`${origin.label} names a file that cannot be read: ${messageOf(error)}`);
    }
    if (content === '') throw usageError(`${origin.label} names ${file}, which is empty.`);
    return content;
  };
};

/** One JSON value, with the tags of docs/http.md. A whole number that would be rounded is refused. */
export const json: Reader<unknown> = (text, origin) => {
  let value: unknown;
  try {
    value = JSON.parse(text);
  } catch {
    const bare = /^[^[{"']*$/.test(text);
    refuse(text, origin, 'JSON', bare ? ` For a string, write '${JSON.stringify(text)}'.` : '');
  }
  for (const [token] of text.matchAll(/"(?:[^"\\]|\\.)*"|-?\d[\d.eE+-]*/g)) {
    const rounded = /^-?\d+$/.test(token) && !Number.isSafeInteger(Number(token));
    if (rounded || Math.abs(Number(token)) === Infinity) {
      refuse(token, origin, 'a number that JavaScript holds exactly', ' Pass it as a string.');
    }
  }
  return fromTaggedJson(value, origin.label);
};
