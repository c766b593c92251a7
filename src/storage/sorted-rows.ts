/** Rows in memory, in the order of their keys. */
import sortedBtree from 'sorted-btree';

export type SortedRows<V> = InstanceType<typeof sortedBtree.default<string, V>>;

export function sortedRows<V>(): SortedRows<V> {
  return new sortedBtree.default<string, V>(undefined, compareKeys, 64);
}

/** The order of a table's keys: that of their UTF-8 bytes, which `<` does not give. */
export function compareKeys(a: string, b: string): number {
  const shared = Math.min(a.length, b.length);
  for (let i = 0; i < shared; i++) {
    const left = a.charCodeAt(i);
    const right = b.charCodeAt(i);
    if (left !== right) return rank(left) - rank(right);
  }
  return a.length - b.length;
}

/** A surrogate is half of a code point above all that fit in one unit. */
function rank(unit: number): number {
  return unit >= 0xd800 && unit < 0xe000 ? unit + 0x10000 : unit;
}

export function* between<V>(rows: SortedRows<V>, from: string, to: string): Generator<[string, V]> {
  for (const row of rows.entries(from)) {
    if (compareKeys(row[0], to) >= 0) return;
    yield row;
  }
}

/** Merges two sorted runs of rows. Where both have a key, the newer counts. */
export function* merged<A, B>(
  newer: Iterator<[string, A]>,
  older: Iterable<[string, B]>,
): Generator<[string, A | B]> {
  let next = newer.next();
  for (const row of older) {
    let order = 1;
    for (; !next.done && (order = compareKeys(next.value[0], row[0])) < 0; next = newer.next()) {
      yield next.value;
    }
    if (order !== 0) yield row;
  }
  for (; !next.done; next = newer.next()) yield next.value;
}

/** The first `limit` rows for which `read` gives a value. */
export function firstRows<V>(
  rows: Iterable<[string, V]>,
  limit: number,
  read: (value: V, key: string) => Uint8Array | undefined,
): [string, Uint8Array][] {
  const found: [string, Uint8Array][] = [];
  if (limit < 1) return found;
  for (const [key, stored] of rows) {
    const value = read(stored, key);
    if (value && found.push([key, value]) >= limit) break;
  }
  return found;
}
