/** Random programs, which do the same to plain objects and to tracked state. */
import fc from 'fast-check';

/** A step is a list of dice, read as its choices are made, so that it suits any state. */
export const steps = fc.array(fc.array(fc.noBias(fc.nat(9999)), { minLength: 16, maxLength: 16 }), {
  maxLength: 12,
});
export type Step = number[];

type Fields = Record<string, unknown>;

const KEYS = ['a', 'b', 'c', 'd', '7', '2', '10', '-1'];
const PRIMITIVES = [0, -0, 1, 300, 1.5, NaN, 'a', 'é\ud800', undefined, null, true, 2n ** 70n];

export function initialState(): Fields {
  const shared = { a: 1 };
  return {
    a: [shared, 1, 2, 3, 4, 5, [6], 7, {}, 9],
    b: new Map<unknown, unknown>([
      [1, shared],
      [shared, 2],
      ['a', []],
      [NaN, 0],
    ]),
    c: new Set([1, shared, 'a', 300]),
    d: { a: new Date(5), b: Uint8Array.of(1, 2, 3, 4) },
  };
}

function childrenOf(object: object): unknown[] {
  if (object instanceof Map) return [...object].flat();
  if (object instanceof Set) return [...object];
  return object instanceof Uint8Array ? [] : Object.values(object);
}

function objectsOf(root: unknown): object[] {
  const found = new Set([root as object]);
  for (const object of found) {
    for (const child of childrenOf(object)) if (Object(child) === child) found.add(child as object);
  }
  return [...found];
}

/** The whole graph as text: kinds, order, holes and aliases. */
export function picture(root: unknown): string {
  const objects = objectsOf(root);
  const show = (value: unknown): string => {
    if (Object(value) === value) return `#${objects.indexOf(value as object)}`;
    return Object.is(value, -0) ? '-0' : `${typeof value} ${String(value)}`;
  };
  const lines = objects.map((object) => {
    if (object instanceof Date) return `Date ${object.getTime()}`;
    if (object instanceof Uint8Array) return `bytes ${object.join()}`;
    const { size, length } = object as Fields;
    const children = childrenOf(object).map(show).join();
    return `${object.constructor?.name} ${size ?? length} ${Object.keys(object)}: ${children}`;
  });
  return lines.join('\n');
}

/**
 * Runs the steps and returns what they observed. With `held`, objects are also kept there from one
 * turn to the next, as in a private field, whether or not they are still in the state.
 */
export function run(holder: { root: unknown }, program: Step[], held?: object[]): string[] {
  // Only a view may be kept, and bytes not at all; before the first write, all objects are views.
  const keepable = objectsOf(holder.root).filter((object) => !(object instanceof Uint8Array));
  const objects = [...new Set([...objectsOf(holder.root), ...(held ?? [])])];
  return program.map((step) => {
    let next = 0;
    const roll = (sides: number) => step[next++ % step.length]! % sides;
    const dice = new Dice(roll, objects);
    if (held) held[roll(3) % (held.length + 1)] = dice.pick(keepable);
    if (roll(40) === 0) holder.root = { a: dice.value(), b: dice.value(), c: dice.value() };
    const result = mutate(dice.pick(objects), dice);
    const parts = Array.isArray(result) && !objects.includes(result) ? result : [result];
    const show = (part: unknown) =>
      Object(part) === part ? `#${objects.indexOf(part as object)}` : String(part);
    return parts.map(show).join();
  });
}

class Dice {
  constructor(
    readonly roll: (sides: number) => number,
    private readonly objects: object[],
  ) {}

  pick<T>(options: T[]): T {
    return options[this.roll(options.length)]!;
  }

  /** Takes one of the actions. */
  do(...actions: (() => unknown)[]): unknown {
    return this.pick(actions)();
  }

  known(): unknown {
    return this.roll(2) ? this.pick(PRIMITIVES) : this.pick(this.objects);
  }

  value(): unknown {
    if (this.roll(3) > 0) return this.known();
    const fresh = this.do(
      () => ({ b: this.known(), 2: this.known() }),
      () => Object.assign(Object.create(null), { a: this.known() }),
      () => [this.known(), { a: this.known() }, 3],
      () => new Map([[this.known(), this.known()]]),
      () => new Set([this.known(), this.known()]),
      () => new Date(this.roll(1000)),
      () => new Uint8Array(this.roll(6)),
    );
    this.objects.push(fresh as object);
    return fresh;
  }
}

function mutate(target: object, dice: Dice): unknown {
  if (Array.isArray(target)) return mutateArray(target, dice);
  if (target instanceof Map || target instanceof Set) return mutateCollection(target, dice);
  if (target instanceof Date) return target.setUTCMilliseconds(dice.roll(2000));
  if (target instanceof Uint8Array)
    return target.subarray(dice.roll(3)).fill(dice.roll(3), 0, 2)[0];
  const key = dice.pick(KEYS);
  const fields = target as Fields;
  return dice.roll(3) ? (fields[key] = dice.value()) : [key in fields, delete fields[key]];
}

function mutateArray(array: unknown[], dice: Dice): unknown {
  const index = () => dice.roll(array.length + 2);
  const values = () => Array.from({ length: dice.roll(3) }, () => dice.value());
  return dice.do(
    () => array.push(...values()),
    () => array.unshift(...values()),
    () => array.pop(),
    () => array.shift(),
    () => array.splice(index() - 2, dice.roll(4) - 1, ...values()),
    () => array.splice(index(), 1),
    () => array.splice(index()),
    () => (array[index()] = dice.value()),
    () => delete array[index()],
    () => (array.length = index()),
    () => array.reverse(),
    () => array.sort((a, b) => (typeof a).length - (typeof b).length),
    () => array.fill(dice.value(), index(), index()),
    () => array.copyWithin(index(), index()),
    () => array.indexOf(dice.known()),
  );
}

function mutateCollection(collection: Map<unknown, unknown> | Set<unknown>, dice: Dice): unknown {
  const key = () => (dice.roll(2) ? dice.value() : dice.pick([0, ...collection.keys()]));
  const put = (key: unknown) =>
    collection instanceof Map ? collection.set(key, dice.value()) : collection.add(key);
  const edit = (): unknown =>
    dice.do(
      () => put(key()),
      () => put(key()),
      () => collection.delete(key()),
      () => collection.delete(collection.keys().next().value),
      () => (dice.roll(3) ? collection.has(key()) : collection.clear()),
    );
  if (dice.roll(3) > 0) return edit();
  const seen: unknown[] = [];
  for (const each of collection.keys()) if (seen.push(each) < 5) edit();
  return seen;
}
