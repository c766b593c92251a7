import { usageError } from '../failure.js';

/** The text of a UTF-8 or UTF-16 file, with plain line ends. Other encodings are refused. */
export function decodeText(bytes: Uint8Array, name: string): string {
  const encoding = encodingOf(bytes);
  const text = new TextDecoder(encoding).decode(bytes).replace(/\r+\n?/g, '\n');
  if (text.includes('\0') || !isValid(bytes, encoding)) {
    const line = text.slice(0, text.search(/[\0\ufffd]/)).split('\n').length;
    throw usageError(`${name}:${line}: this is not UTF-8 or UTF-16 text. Save the file as UTF-8.`);
  }
  return text;
}

/** By the byte-order mark, or else by the zero half of a first ASCII character, as YAML does. */
function encodingOf([first, second]: Uint8Array): string {
  if ((first === 0xff && second === 0xfe) || second === 0) return 'utf-16le';
  if ((first === 0xfe && second === 0xff) || first === 0) return 'utf-16be';
  return 'utf-8';
}

function isValid(bytes: Uint8Array, encoding: string): boolean {
  try {
    new TextDecoder(encoding, { fatal: true }).decode(bytes);
    return true;
  } catch {
    return false;
  }
}
