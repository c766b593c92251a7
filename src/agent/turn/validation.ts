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
  const verdict = schema['~standard'].validate(value) as Verdict | Promise<Verdict>;
  if (verdict instanceof Promise) {
    verdict.catch(() => {});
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

function refusal(message: string): DarxError {
  return new DarxError('INVALID_ARGUMENT', message, { outcome: 'not-handled' });
}
