interface Listener {
  readonly callbacks: Set<() => void>;
  handleEvent(): void;
}

const listeners = new WeakMap<AbortSignal, Listener>();

/**
 * Calls back when the signal aborts, unless the returned function was called first. All callbacks
 * share one listener, since Node takes the eleventh on a signal for a leak, and warns.
 */
export function onAbort(signal: AbortSignal, callback: () => void): () => void {
  const listener = listeners.get(signal) ?? listen(signal);
  const { callbacks } = listener;
  callbacks.add(callback);
  return () => {
    if (!callbacks.delete(callback) || callbacks.size > 0) return;
    listeners.delete(signal);
    signal.removeEventListener('abort', listener);
  };
}

function listen(signal: AbortSignal): Listener {
  const callbacks = new Set<() => void>();
  const listener = { callbacks, handleEvent: () => callbacks.forEach((callback) => callback()) };
  listeners.set(signal, listener);
  signal.addEventListener('abort', listener);
  return listener;
}
