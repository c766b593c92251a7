/** Shared by all queues that are empty, and never written to. */
const EMPTY: never[] = [];

/** First in, first out, at a constant cost however long it grows. */
export class Queue<T> {
  private items: (T | undefined)[] = EMPTY;
  private head = 0;

  get length(): number {
    return this.items.length - this.head;
  }

  at(position: number): T | undefined {
    const index = this.head + position;
    // A read out of bounds would slow this method for all callers.
    return index >= 0 && index < this.items.length ? this.items[index] : undefined;
  }

  push(item: T): void {
    // A push to an empty array makes room for 17, and most queues never hold a second.
    if (this.items.length === 0) this.items = [item];
    else this.items.push(item);
  }

  shift(): T | undefined {
    const item = this.at(0);
    if (this.head + 1 >= this.items.length) {
      this.items = EMPTY;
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
