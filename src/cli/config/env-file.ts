/**
 * Reads a file of NAME=VALUE lines. Node's own parser is not used, because in Node 20 a line of
 * spaces or an indented comment silently spoils the variable after it. Values may be secrets, so no
 * message shows one.
 */
import { readFileSync } from 'node:fs';
import { messageOf } from '../../base/assert.js';
import { usageError } from '../failure.js';
import { decodeText } from './decode.js';

const BLANK = /^[^\S\n]*(#[^\n]*)?(\n|$)/;
const NAME = /^[^\S\n]*(?:export[^\S\n]+)?([A-Za-z_][\w.-]*)[^\S\n]*=/;
const QUOTED = /^[^\S\n]*(["'`])([^]*?)\1/;
const BARE = /^.*?(?=\s#|\n|$)/s;

/** Sets the variables that are not set yet. A later file overrides an earlier one. */
export function loadEnvFiles(files: string[]): void {
  const variables = new Map(files.flatMap(readEnvFile));
  for (const [name, value] of variables) process.env[name] ??= value;
}

export function readEnvFile(file: string): [name: string, value: string][] {
  const text = decodeText(bytesOf(file), file);
  let rest = text;
  const take = (pattern: RegExp) => {
    const match = pattern.exec(rest);
    if (match) rest = rest.slice(match[0].length);
    return match;
  };

  const variables: [string, string][] = [];
  while (rest !== '') {
    if (take(BLANK)) continue;
    const start = text.length - rest.length;
    const mistake = (what: string) =>
      usageError(`${file}:${text.slice(0, start).split('\n').length}: ${what}`);
    const name = take(NAME)?.[1];
    if (!name) throw mistake('this line is not NAME=VALUE. Mend it, or begin it with #.');

    const [, quote, quoted] = take(QUOTED) ?? [];
    const value = quoted ?? take(BARE)![0].trim();
    if (!take(BLANK) || (!quote && /^["'`]/.test(value))) {
      throw mistake(
        `the quotes of ${name} do not enclose its value. Close them at its end, and use a kind that it does not contain.`,
      );
    }
    // Some tools see a comment there, and others do not.
    if (!quote && value.includes('#')) {
      throw mistake(`${name} has a #. Quote the value, or put a space before the comment.`);
    }
    if (!quote && /^[“”„‘’].*[“”‘’]$/.test(value)) {
      throw mistake(`${name} is in typographic quotes. Use plain ones.`);
    }
    variables.push([name, quote === '"' ? value.replaceAll('\\n', '\n') : value]);
  }
  return variables;
}

function bytesOf(file: string): Uint8Array {
  try {
    return readFileSync(file);
  } catch (error) {
    throw usageError(`Cannot read the env file ${file}: ${messageOf(error)}`);
  }
}
