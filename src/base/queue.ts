/** First in, first out, at a constant cost however long it grows. */
export class Queue<T> {
  private items: (T | undefined)[] = [];
  private head = 0;

  get length(): number {
    return this.items.length - this.head;
  }

  at(position: number): T | undefined {
    return this.items[this.head + position];
  }

  push(item: T): void {
    this.items.push(item);
  }

  shift(): T | undefined {
    const item = this.items[this.head];
    if (this.head + 1 >= this.items.length) {
      if (this.items.length > 0) this.items = [];
      this.head = 0;
    } else {
      this.items[this.head++] = undefined;
      if (this.head > 64 && this.head * 2 > this.items.length) this.replace(this.toArray());
    }
    return item;
  }

  toArray(): T[] {
    return this.items.slice(this.head) as T[];
  }

  replace(items: T[]): void {
    this.items = items;
    this.head = 0;
  }
}
