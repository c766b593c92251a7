import { checkCount, checkName, checkNumber, invalid } from '../../base/check.js';
import { declareError } from '../../base/codec.js';
import { DarxError } from '../../base/errors.js';
import type { Log } from '../../base/logger.js';
import { suggest } from '../../base/suggest.js';
import { BRAND, TaskShell, type TaskClass } from './task-shell.js';

export interface Handler {
  readonly run: (...args: unknown[]) => unknown;
  /** Declared async, or seen to return a promise. */
  async: boolean;
}

export function isTaskClass(value: unknown): value is TaskClass {
  return typeof value === 'function' && BRAND in value && !Object.hasOwn(value, BRAND);
}

/**
 * `static type` is not inherited, or a subclass would pose as its parent. Servers and clients alike
 * name a class before they use it, so this is also where its `static errors` become known.
 */
export function typeNameOf(Class: TaskClass): string {
  const name = (Object.hasOwn(Class, 'type') ? Class.type : undefined) ?? Class.name;
  if (name === '') {
    const text =
      'An agent class has no name, or a minifier has dropped it. Give it a `static type`.';
    throw new DarxError('INVALID_ARGUMENT', text);
  }
  // A class that was written for release 1 may have a static of this name for its own ends.
  const errors: unknown = Reflect.get(Class, 'errors');
  if (Array.isArray(errors)) {
    for (const one of errors) if (one?.prototype instanceof Error) declareError(name, one);
  }
  return name;
}

/** A user's class, checked, and with its handlers listed. */
export class TaskType {
  readonly name: string;
  readonly version: number;
  readonly handlers = new Map<string, Handler>();
  /** The methods that start with `_`, which only the agent's own timers can name. */
  private readonly internals = new Map<string, Handler>();
  /** The keys of its initial state, once an instance has been made. */
  fields: readonly string[] | undefined;
  /** The fields that hold functions, which look like handlers, once an instance has been made. */
  functionFields: readonly string[] | undefined;
  private readonly mentioned = new Set<string>();
  /** The hooks that the class overrides. */
  readonly hooks = new Map<string, Handler>();
  /** The handlers that `static readers` names, if there are any. */
  readonly readers: ReadonlySet<string> | undefined;

  constructor(
    readonly Class: TaskClass,
    log?: Log,
  ) {
    if (!isTaskClass(Class)) throw invalid('An agent', 'a subclass of TaskShell', Class);
    this.name = checkName("An agent's type", typeNameOf(Class));
    this.version = checkCount(`${this.name}.version`, Class.version ?? 1, 1);
    if (Class.timeoutMs !== undefined) checkNumber(`${this.name}.timeoutMs`, Class.timeoutMs, 1);
    this.listMethods();
    this.readers = this.listReaders(log);
    for (const [handler, schemas] of Object.entries(Class.schemas ?? {})) {
      if (!this.handlers.has(handler)) throw this.unknownHandler(handler, `${this.name}.schemas`);
      if (![schemas].flat().every((one) => typeof one?.['~standard']?.validate === 'function')) {
        const expected = 'a Standard Schema, or an array of them';
        throw invalid(`${this.name}.schemas.${handler}`, expected, schemas);
      }
    }
  }

  /** True once for each subject, so that the log has a warning once and not for each agent. */
  isFirst(subject: string): boolean {
    return !this.mentioned.has(subject) && Boolean(this.mentioned.add(subject));
  }

  has(method: string): boolean {
    return this.takesTimer(method) || this.hooks.has(method);
  }

  takesTimer(method: string): boolean {
    return this.handlers.has(method) || this.internals.has(method);
  }

  method(name: string): Handler {
    return this.handlers.get(name) ?? this.internals.get(name) ?? this.hooks.get(name)!;
  }

  unknownHandler(handler: string, who: string): DarxError {
    const names = [...this.handlers.keys()];
    const hint = this.functionFields?.includes(handler)
      ? ' That is a field which holds a function. Write it as a method.'
      : suggest(handler, names) || ` Its handlers: ${names.join(', ') || 'none'}.`;
    return new DarxError(
      'UNKNOWN_HANDLER',
      `${who}: ${this.name} has no handler ${JSON.stringify(handler.slice(0, 100))}.${hint}`,
      { outcome: 'not-handled' },
    );
  }

  /** A class that was written for release 1 may have a static of this name for its own ends. */
  private listReaders(log: Log | undefined): Set<string> | undefined {
    const names: unknown = Reflect.get(this.Class, 'readers');
    if (!Array.isArray(names) || names.length === 0) return undefined;
    if (!names.every((name) => typeof name === 'string')) return undefined;
    const stranger = names.find((name) => !this.handlers.has(name));
    if (stranger === undefined) return new Set(names);
    const who = `darx ignores ${this.name}.readers, which is no list of its handlers`;
    log?.warn(this.unknownHandler(stranger, who).message);
    return undefined;
  }

  private listMethods(): void {
    const seen = new Set<string>();
    for (let level = this.Class; isTaskClass(level); level = Object.getPrototypeOf(level)) {
      const members = Object.getOwnPropertyDescriptors(level.prototype);
      for (const [name, { value }] of Object.entries(members)) {
        if (seen.has(name)) continue;
        seen.add(name);
        if (typeof value !== 'function' || name[0] === '#' || name in Object.prototype) continue;
        const methods = name[0] === '_' ? this.internals : this.handlers;
        const table = name in TaskShell.prototype ? this.hooks : methods;
        table.set(name, { run: value, async: value[Symbol.toStringTag] === 'AsyncFunction' });
      }
    }
  }
}

/** The types of a server, by name. */
export function typesOf(classes: readonly TaskClass[], log?: Log): Map<string, TaskType> {
  const types = new Map<string, TaskType>();
  for (const Class of new Set(classes)) {
    const type = new TaskType(Class, log);
    if (types.has(type.name)) {
      throw new DarxError(
        'CONFLICT',
        `Two classes have the type "${type.name}". Give one of them another \`static type\`.`,
      );
    }
    types.set(type.name, type);
  }
  return types;
}
