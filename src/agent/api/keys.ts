/** A keyed agent's name is `Type/key`. */
import { checkName, invalid } from '../../base/check.js';
import { DarxError } from '../../base/errors.js';
import { FIXED_LIMITS } from '../../base/limits.js';
import type { Labels } from './labels.js';
import type { TaskClass } from './task-shell.js';
import { isTaskClass, typeNameOf } from './task-type.js';

export type { Labels };

/** Leaves room in a name for the names of the type's shards. */
const LONGEST_TYPE_BYTES = 200;

/** @internal Throws INVALID_ARGUMENT unless agents of this type can have keys. */
export function keyedTypeOf(type: TaskClass | string): string {
  if (typeof type !== 'string' && !isTaskClass(type))
    throw invalid("An agent's type", 'a subclass of TaskShell or its name', type);
  const name = checkName("An agent's type", typeof type === 'string' ? type : typeNameOf(type));
  if (!name.includes('/') && Buffer.byteLength(name) <= LONGEST_TYPE_BYTES) return name;
  const wanted = `a name of up to ${LONGEST_TYPE_BYTES} bytes without "/"`;
  throw invalid('The type of a keyed agent', wanted, name);
}

/** @internal */
export function keyedName(type: TaskClass | string, key: string): string {
  const name = `${keyedTypeOf(type)}/${checkName("An agent's key", key)}`;
  const excess = Buffer.byteLength(name) - FIXED_LIMITS.nameBytes;
  if (excess <= 0) return name;
  const text = `The key of agent "${name.slice(0, 40)}…" is ${excess} bytes too long: type, slash and key may have ${FIXED_LIMITS.nameBytes}. Use a hash of it.`;
  throw new DarxError('INVALID_ARGUMENT', text);
}

/** @internal The type and key that a name stands for, if it has that form. */
export function splitName(name: string): { type: string; key: string } | undefined {
  const slash = name.indexOf('/');
  if (slash <= 0 || slash === name.length - 1) return undefined;
  return { type: name.slice(0, slash), key: name.slice(slash + 1) };
}

/** @internal Returns a plain copy, sorted by name. */
export function checkLabels(labels: Labels): Labels {
  const plain = typeof labels === 'object' && labels !== null && !(Symbol.iterator in labels);
  if (!plain) throw invalid('Labels', 'an object of strings', labels);
  const entries = Object.entries(labels).sort(([a], [b]) => (a < b ? -1 : 1));
  if (entries.length > FIXED_LIMITS.labels) {
    const text = `An agent can have ${FIXED_LIMITS.labels} labels, not ${entries.length}. Keep the rest in its state.`;
    throw new DarxError('LIMIT_EXCEEDED', text);
  }
  for (const [name, value] of entries) {
    if (!isLabelText(name, FIXED_LIMITS.labelNameBytes) || name === '' || name === '__proto__')
      throw invalid("A label's name", `text of 1 to ${FIXED_LIMITS.labelNameBytes} bytes`, name);
    if (!isLabelText(value, FIXED_LIMITS.nameBytes))
      throw invalid(`The label "${name}"`, `text of up to ${FIXED_LIMITS.nameBytes} bytes`, value);
  }
  return Object.fromEntries(entries);
}

/** @internal */
export function hasLabels(labels: Labels, wanted: Labels): boolean {
  return Object.entries(wanted).every(([name, value]) => labels[name] === value);
}

/** The index of labels separates its parts by a zero. */
function isLabelText(text: unknown, mostBytes: number): boolean {
  if (typeof text !== 'string' || text.includes('\0')) return false;
  return Buffer.byteLength(text) <= mostBytes && !/\p{Surrogate}/u.test(text);
}
