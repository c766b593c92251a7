import { NODE, NONE, StateNode, type Contents } from './node.js';
import type { RecordReader, RecordWriter } from './records.js';

/** A true Date, since `new Date(proxy)` would lose the milliseconds. Its time is the draft. */
class DateView extends Date {
  readonly #node: DateNode;

  constructor(node: DateNode, time: number) {
    super(time);
    this.#node = node;
    Object.preventExtensions(this);
  }

  get [NODE](): DateNode {
    return this.#node;
  }

  static {
    const define = (name: string, value: unknown) =>
      Object.defineProperty(this.prototype, name, { value, writable: true, configurable: true });
    define('constructor', Date);
    for (const name of Object.getOwnPropertyNames(Date.prototype)) {
      if (!name.startsWith('set')) continue;
      define(name, function (this: DateView, ...args: unknown[]) {
        this.#node.heap.touch(this.#node);
        return Reflect.apply(Reflect.get(Date.prototype, name), this, args);
      });
    }
  }
}

export class DateNode extends StateNode {
  private time = NaN;
  private date: DateView | undefined;

  get view(): Date {
    return (this.date ??= new DateView(this, this.time));
  }

  committed(): Contents {
    return { keys: NONE, values: [this.time] };
  }

  drafted(): Contents {
    return { keys: NONE, values: [this.date?.getTime() ?? this.time] };
  }

  writeDraft(out: RecordWriter): void {
    const time = this.view.getTime();
    if (Object.is(time, this.time)) return;
    out.select(this.kind, this.id);
    out.slot(time);
  }

  discardDraft(): void {
    if (this.date) Date.prototype.setTime.call(this.date, this.time);
  }

  hideDraft(): () => void {
    const time = this.view.getTime();
    this.discardDraft();
    return () => Date.prototype.setTime.call(this.view, time);
  }

  apply(tag: number, input: RecordReader): void {
    this.replace({ keys: NONE, values: [input.number(tag)] });
  }

  replace({ values: [time = NaN] }: Contents): void {
    this.time = time as number;
    this.discardDraft();
  }

  forEachSlot(): void {}
}
