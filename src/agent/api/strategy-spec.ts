/** How a strategy is named between processes. Code never travels, so a subclass goes by its name. */
import { isDeepStrictEqual } from 'node:util';
import { messageOf } from '../../base/assert.js';
import { checkName, checkNumber, invalid } from '../../base/check.js';
import { DarxError } from '../../base/errors.js';
import type { StrategyName } from './strategy-name.js';

/** @internal An own static member of darx's strategy classes, from whichever copy of darx. */
export const BUILT_IN = Symbol.for('darx.ReplicationStrategy');

export type { StrategyName };

/** What describes a strategy. Every `ReplicationStrategy` is one. */
export interface StrategySpec {
  readonly type: StrategyName;
  /** Only for a periodic passive strategy. */
  readonly updateEveryMs?: number | undefined;
  /** The name of a subclass that the servers have. An instance of the class needs none. */
  readonly subclass?: string | undefined;
}

/** A subclass of `ReplicationStrategy`. Servers know it by its `static type`, or else by its name. */
export type StrategyClass = new () => StrategySpec;

const NAMES: unknown[] = ['passive', 'active', 'quorum'];
/** The fields of a built-in strategy that a subclass may set. */
const SETTINGS = ['type', 'form', 'pessimism'];

/** @internal Whether it is a user's subclass. */
export function isStrategyClass(value: unknown): value is StrategyClass {
  return typeof value === 'function' && BUILT_IN in value && !Object.hasOwn(value, BUILT_IN);
}

/** @internal */
export function strategyNameOf(Class: StrategyClass): string {
  const own: unknown = Object.getOwnPropertyDescriptor(Class, 'type')?.value;
  return checkName("A strategy's name", (own ?? Class.name) as string);
}

/** @internal A server's subclasses, by name. */
export function strategiesOf(classes: readonly StrategyClass[]): Map<string, StrategyClass> {
  const strategies = new Map<string, StrategyClass>();
  for (const Class of new Set(classes)) {
    const name = strategyNameOf(Class);
    if (strategies.has(name)) {
      const text = `Two strategies have the name "${name}". Give one of them another \`static type\`.`;
      throw new DarxError('CONFLICT', text);
    }
    strategies.set(name, Class);
  }
  return strategies;
}

/** @internal An instance, made as every server makes its own. */
export function instantiate(Class: StrategyClass, { updateEveryMs }: StrategySpec): StrategySpec {
  return Reflect.construct(Class, updateEveryMs === undefined ? [] : [{ updateEveryMs }]);
}

/** @internal Checks a strategy, and reduces it to plain data. */
export function specOf(strategy: StrategyName | StrategySpec): StrategySpec {
  const given = typeof strategy === 'object' && strategy ? strategy : { type: strategy };
  const { type, updateEveryMs } = given as StrategySpec;
  if (!NAMES.includes(type)) {
    throw invalid('A strategy', "'passive', 'active', 'quorum' or a ReplicationStrategy", strategy);
  }
  if (updateEveryMs !== undefined && type !== 'passive')
    throw invalid('A strategy with updateEveryMs', "'passive'", type);
  const subclass = subclassOf(given as StrategySpec);
  return {
    type,
    ...(updateEveryMs !== undefined && {
      updateEveryMs: checkNumber('updateEveryMs', updateEveryMs, 1),
    }),
    ...(subclass !== undefined && { subclass: checkName("A strategy's name", subclass) }),
  };
}

/** A subclass that overrides nothing only describes, and servers need not have it. */
function subclassOf(strategy: StrategySpec): string | undefined {
  const Class: unknown = strategy.constructor;
  if (!isStrategyClass(Class)) return strategy.subclass;
  const members = Object.keys(strategy);
  let Base: unknown = Class;
  for (; isStrategyClass(Base); Base = Object.getPrototypeOf(Base)) {
    members.push(...Object.getOwnPropertyNames(Base.prototype));
  }
  const base = instantiate(Base as StrategyClass, strategy);
  const overrides =
    members.some((name) => name !== 'constructor' && name in Object.getPrototypeOf(base)) ||
    SETTINGS.some((name) => Reflect.get(strategy, name) !== Reflect.get(base, name));
  if (!overrides) return undefined;
  checkReproducible(Class, strategy, Object.keys(base));
  return strategyNameOf(Class);
}

/** Arguments of a constructor would stay behind in the client, and be ignored without a word. */
function checkReproducible(Class: StrategyClass, strategy: StrategySpec, darxFields: string[]) {
  const refusal = (why: string): DarxError =>
    new DarxError(
      'INVALID_ARGUMENT',
      `Servers make their own ${Class.name}, with no arguments, and ${why}. Write a subclass for each setting.`,
    );
  let fresh: StrategySpec;
  try {
    fresh = instantiate(Class, strategy);
  } catch (error) {
    throw refusal(`its constructor then throws: ${messageOf(error)}`);
  }
  for (const [field, value] of Object.entries(strategy)) {
    if (typeof value === 'function' && Object.hasOwn(fresh, field)) continue;
    if (darxFields.includes(field) && !SETTINGS.includes(field)) continue;
    if (!isDeepStrictEqual(value, Reflect.get(fresh, field)))
      throw refusal(`its field "${field}" then differs from this one's`);
  }
}
