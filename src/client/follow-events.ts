import { onAbort } from '../base/abort.js';
import type { RemoteTask } from './remote-task.js';

export interface Follower {
  after: number | undefined;
  signal: AbortSignal;
  /** Gets the serial that the first event follows. With it, a reader that is cut off misses none. */
  opened(after: number, life: string): unknown;
  /** The next event waits for it. */
  forward(event: unknown, serial: number): Promise<void>;
}

/** Passes an agent's events on, until the signal aborts or the subscription or the follower fails. */
export async function followEvents(task: RemoteTask, follower: Follower): Promise<never> {
  const { after, signal } = follower;
  let fail!: (reason: unknown) => void;
  const failure = new Promise((resolve) => (fail = resolve));
  const forward = async (event: unknown, serial: number) => {
    try {
      await follower.forward(event, serial);
    } catch (error) {
      subscription.close();
      fail(error);
    }
  };
  const subscription = await task.subscribe(forward, { after, onError: fail });
  const unlisten = onAbort(signal, () => fail(signal.reason));
  try {
    signal.throwIfAborted();
    await follower.opened(subscription.after, subscription.life);
    throw await failure;
  } finally {
    unlisten();
    subscription.close();
  }
}
