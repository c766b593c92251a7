/** The most that a preview shows: in all, of one collection, of nesting and of one string. */
const VALUES = 2000;
const ITEMS = 100;
const DEPTH = 8;
const CHARACTERS = 500;
/** A collection that is longer than this gets a line for each item. */
const LINE = 60;

/**
 * A value as text for people, much as one would write it in JavaScript. Unlike `util.inspect` it
 * bounds the whole text, however large or tangled the value is.
 */
export function preview(root: unknown): string {
  const enclosing = new Set<object>();
  let left = VALUES;

  function list<T>(
    open: string,
    close: string,
    items: Iterable<T>,
    size: number,
    each: (item: T) => string,
  ) {
    const parts: string[] = [];
    for (const item of items) {
      if (left <= 0 || parts.length === ITEMS || enclosing.size > DEPTH) break;
      parts.push(each(item));
    }
    if (parts.length < size) parts.push(`… ${size - parts.length} more`);
    const gap = close === '}' && size > 0 ? ' ' : '';
    const line = `${open}${gap}${parts.join(', ')}${gap}${close}`;
    if (line.length <= LINE && !line.includes('\n')) return line;
    return `${open}\n${parts.join(',\n').replace(/^/gm, '  ')}\n${close}`;
  }

  function contents(value: object): string {
    if (Array.isArray(value)) return list('[', ']', value, value.length, show);
    if (value instanceof Set) return list(`Set(${value.size}) {`, '}', value, value.size, show);
    if (value instanceof Map) {
      const pair = ([key, item]: [unknown, unknown]) => `${show(key)} => ${show(item)}`;
      return list(`Map(${value.size}) {`, '}', value, value.size, pair);
    }
    const keys = Object.keys(value);
    return list('{', '}', keys, keys.length, (key) => {
      const label = /^[\w$]{1,80}$/.test(key) ? key : quote(key);
      return `${label}: ${show((value as Record<string, unknown>)[key])}`;
    });
  }

  function show(value: unknown): string {
    left--;
    if (typeof value === 'string') return quote(value);
    if (typeof value === 'bigint') return `${cut(String(value))}n`;
    if (typeof value !== 'object' || value === null)
      return Object.is(value, -0) ? '-0' : `${value}`;
    if (value instanceof Date) return `Date(${value.toJSON() ?? 'invalid'})`;
    if (value instanceof Uint8Array) {
      const hex = Buffer.from(value.subarray(0, 16)).toString('hex').replace(/..\B/g, '$& ');
      return `Uint8Array(${value.length}) <${hex}${value.length > 16 ? ' …' : ''}>`;
    }
    if (ArrayBuffer.isView(value)) {
      const array = value as Float64Array;
      const start = array.subarray(0, 8).join(', ') + (array.length > 8 ? ', …' : '');
      return `${array[Symbol.toStringTag]}(${array.length}) [${start}]`;
    }
    if (enclosing.has(value)) return '[cycle]';
    enclosing.add(value);
    const text = contents(value);
    enclosing.delete(value);
    return text;
  }

  return show(root);
}

/** The start of a long text. */
export function cut(text: string): string {
  const more = text.length - CHARACTERS;
  return more > 0 ? `${text.slice(0, CHARACTERS)}… ${more} more` : text;
}

function quote(text: string): string {
  return JSON.stringify(cut(text));
}
