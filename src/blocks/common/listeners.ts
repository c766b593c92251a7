import { check, show } from './checks.js';

export type Report = (error: unknown) => void;

/** Runs a user's callback, and reports what it throws. Returns a promise only if it returned one. */
export function guard(callback: () => unknown, report: Report): Promise<unknown> | undefined {
  try {
    const result = callback();
    if (typeof (result as PromiseLike<unknown> | undefined)?.then === 'function') {
      return Promise.resolve(result).catch(report);
    }
  } catch (error) {
    report(error);
  }
  return undefined;
}

/** Tells `onError`, or else the process's warnings, and never throws. */
export function reporter(label: string, onError: Report | undefined): Report {
  const warn = (error: unknown): void => {
    const text = error instanceof Error ? (error.stack ?? error.message) : show(error);
    process.emitWarning(`A callback of the ${label} failed: ${text}`, 'DarxWarning');
  };
  return onError ? (error) => void guard(() => onError(error), warn) : warn;
}

/** One listener that throws keeps nothing from the others. */
export class Listeners<Listener extends object> {
  private readonly all = new Set<Listener>();

  constructor(private readonly report: Report) {}

  get size(): number {
    return this.all.size;
  }

  add(listener: Listener, shape: 'object' | 'function' = 'object'): () => void {
    check(
      typeof listener === shape && listener !== null,
      () =>
        `Cannot listen with ${show(listener)}. Pass ${shape === 'object' ? 'an object with a method for each notification' : 'a function'}.`,
    );
    this.all.add(listener);
    return () => this.delete(listener);
  }

  delete(listener: Listener): void {
    this.all.delete(listener);
  }

  clear(): void {
    this.all.clear();
  }

  /** Gives one notice to each listener. */
  each(call: (listener: Listener) => unknown): void {
    this.tell([undefined], call);
  }

  /** A listener that is added meanwhile hears none of these notices, and one that is removed no more. */
  tell<Notice>(
    notices: Iterable<Notice>,
    call: (listener: Listener, notice: Notice) => unknown,
    listeners = [...this.all],
  ): void {
    if (listeners.length === 0) return;
    for (const notice of notices) {
      for (const listener of listeners) {
        if (this.all.has(listener)) void guard(() => call(listener, notice), this.report);
      }
    }
  }
}
