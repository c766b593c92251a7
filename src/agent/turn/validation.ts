import { types } from 'node:util';
import { messageOf } from '../../base/assert.js';
import { decodeValue, encodeValue } from '../../base/codec.js';
import { DarxError } from '../../base/errors.js';
import type { StandardSchema } from '../api/task-shell.js';
import type { TaskType } from '../api/task-type.js';

interface Verdict {
  value?: unknown;
  issues?: { message: string; path?: (PropertyKey | { key: PropertyKey })[] }[];
}

/** Returns the arguments as the handler's schema leaves them, defaults filled in, or throws. */
export function validated(type: TaskType, handler: string, args: Uint8Array): Uint8Array {
  const { schemas } = type.Class;
  if (!schemas || !Object.hasOwn(schemas, handler)) return args;
  const schema = schemas[handler]!;
  const where = `${type.name}.${handler}`;
  const values = decodeValue(args) as unknown[];
  if ('~standard' in schema) {
    const result = check(schema, values, where, []);
    if (Array.isArray(result)) return encodeValue(result, `the arguments of ${where}`);
    throw refusal(`The schema of ${where} must describe the array of its arguments.`);
  }
  if (values.length > schema.length) {
    throw refusal(`${where} takes ${schema.length} arguments, not ${values.length}.`);
  }
  const results = schema.map((one, i) => check(one, values[i], where, [i]));
  return encodeValue(results, `the arguments of ${where}`);
}

function check(schema: StandardSchema, value: unknown, where: string, prefix: number[]): unknown {
  let verdict: Verdict | undefined;
  try {
    verdict = verdictOf(schema, value);
  } catch (error) {
    verdict = { issues: [{ message: messageOf(error) }] };
  }
  if (!verdict) {
    throw refusal(`The schema of ${where} is asynchronous. Do such checks in the handler.`);
  }
  if (!verdict.issues) return verdict.value;
  const issues = verdict.issues.slice(0, 5).map(({ message, path = [] }) => {
    const keys = [...prefix, ...path].map((part) => (typeof part === 'object' ? part.key : part));
    const place = keys.map((key) => (typeof key === 'number' ? `[${key}]` : `.${String(key)}`));
    return `args${place.join('')}: ${message}`;
  });
  throw refusal(`Bad arguments for ${where}: ${issues.join('; ')}`);
}

/** Undefined if the schema is asynchronous. Throws what a transform throws. */
function verdictOf(schema: StandardSchema, value: unknown): Verdict | undefined {
  const verdict = schema['~standard'].validate(value);
  if (!types.isPromise(verdict)) return verdict as Verdict;
  verdict.catch(() => {});
  // zod answers a throw with a promise too, and only its own method tells the two apart.
  try {
    (schema as { safeParse?(value: unknown): unknown }).safeParse?.(value);
  } catch (error) {
    if (!/synchronous parse/i.test(messageOf(error))) throw error;
  }
  return undefined;
}

function refusal(message: string): DarxError {
  return new DarxError('INVALID_ARGUMENT', message, { outcome: 'not-handled' });
}
