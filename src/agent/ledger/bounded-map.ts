/** A map that forgets its oldest items past a count or a size. It always keeps the newest. */
export class BoundedMap<Key, Value> {
  private items: Map<Key, Value> | undefined;
  private oldest: Iterator<Key> | undefined;
  private bytes = 0;

  constructor(private readonly sizeOf: (value: Value) => number) {}

  get size(): number {
    return this.items?.size ?? 0;
  }

  get(key: Key): Value | undefined {
    return this.items?.get(key);
  }

  add(
    key: Key,
    value: Value,
    mostItems: number,
    mostBytes: number,
    onForget?: (key: Key, value: Value) => void,
  ): void {
    this.delete(key);
    const items = (this.items ??= new Map());
    items.set(key, value);
    this.bytes += this.sizeOf(value);
    while (items.size > 1 && (items.size > mostItems || this.bytes > mostBytes)) {
      // One lasting iterator, since a fresh one would walk over all the deleted places again.
      const oldest = (this.oldest ??= items.keys()).next().value as Key;
      onForget?.(oldest, items.get(oldest)!);
      this.delete(oldest);
    }
  }

  delete(key: Key): void {
    const value = this.items?.get(key);
    if (value === undefined) return;
    this.bytes -= this.sizeOf(value);
    this.items!.delete(key);
  }

  entries(): [Key, Value][] {
    return [...(this.items ?? [])];
  }
}
