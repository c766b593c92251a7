/**
 * The promise of a step. It knows whether the handler still listens, so that a wait which has lost a
 * race takes no signal.
 *
 * `await` and the combinators read a promise's `constructor`. Told that it is Promise, they use the
 * promise as it is: `await` listens unseen, and a combinator calls `then` at once. All members of a
 * `Promise.race` get the same two functions, those of `any` the same first and those of `all` the
 * same second. So once one of those has been called, the other members are of no use to it.
 */

type Callback = (value: never) => unknown;

interface Listener {
  /** Those of its callbacks that a combinator may have given to rivals too. */
  readonly shared: Callback[];
  readonly derived: Awaitable;
}

const called = new WeakSet<Callback>();
let deriving = false;

export class Awaitable extends Promise<unknown> {
  /** Whether the handler has shown any interest in it. */
  heeded = false;
  /** Called whenever the handler shows interest in it, or in a promise derived from it. */
  onHeed: (() => void) | undefined;
  private awaits = 0;
  private listeners: Listener[] = [];

  static {
    Object.defineProperty(this.prototype, 'constructor', {
      get(this: Awaitable) {
        if (deriving || !(this instanceof Awaitable)) return Awaitable;
        this.awaits++;
        this.heed();
        return Promise;
      },
    });
  }

  /** Whether its result would still reach the handler. */
  get wanted(): boolean {
    if (this.awaits > 0) return true;
    this.listeners = this.listeners.filter(({ shared }) => !shared.some((one) => called.has(one)));
    return this.listeners.some(({ derived }) => !derived.heeded || derived.wanted);
  }

  /** Keeps a failure from being an unhandled rejection, without heeding it. */
  silence(): void {
    void this.derive(undefined, () => {});
  }

  override then<Value, Recovery>(
    onValue?: ((value: unknown) => Value | PromiseLike<Value>) | null,
    onError?: ((error: unknown) => Recovery | PromiseLike<Recovery>) | null,
  ): Promise<Value | Recovery> {
    const combined = this.awaits > 0 && isBuiltIn(onValue) && isBuiltIn(onError);
    if (combined) this.awaits--;
    const derived = combined
      ? this.derive(noting(onValue), noting(onError))
      : this.derive(onValue, onError);
    derived.onHeed = this.onHeed;
    this.listeners.push({ shared: combined ? [onValue, onError] : [], derived });
    this.heed();
    return derived as Promise<Value | Recovery>;
  }

  private derive(...callbacks: Parameters<Promise<unknown>['then']>): Awaitable {
    deriving = true;
    try {
      return super.then(...callbacks) as Awaitable;
    } finally {
      deriving = false;
    }
  }

  private heed(): void {
    this.heeded = true;
    this.onHeed?.();
  }
}

function isBuiltIn<F extends Callback>(callback: F | null | undefined): callback is F {
  return callback?.name === '' && String(callback).endsWith('{ [native code] }');
}

function noting(callback: (value: unknown) => unknown): typeof callback {
  return (value) => {
    called.add(callback);
    return callback(value);
  };
}
