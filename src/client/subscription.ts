import type { CallOptions } from '../agent/api/calls.js';
import { messageOf } from '../base/assert.js';
import { checkCount, checkKeys, invalid } from '../base/check.js';
import { decodeValue } from '../base/codec.js';
import { DarxError } from '../base/errors.js';
import { perform } from './operation.js';
import type { Router } from './router.js';
import { Watch } from './watch.js';

/** If it returns a promise, the next event waits for it. */
export type Subscriber<Event = unknown> = (event: Event, serial: number) => unknown;

export interface SubscribeOptions {
  /** Starts after the event with this serial; 0 is the agent's start. The default is now. */
  after?: number;
  /**
   * Called once if the subscription ends by itself: SUBSCRIBER_LAGGED if the agent no longer has
   * the next event, UNKNOWN_AGENT, AGENT_LOST, or ABORTED with the `cause` that the listener threw.
   * Without it the process gets a warning.
   */
  onError?: (error: DarxError) => void;
}

export interface Subscription {
  /** @internal The serial that its first event follows. */
  readonly after: number;
  /** @internal The id of the agent's incarnation. */
  readonly life: string;
  /** The listener gets no further event. */
  close(): void;
}

/** @internal */
export async function subscribe<Event>(
  router: Router,
  name: string,
  listener: Subscriber<Event>,
  options: SubscribeOptions,
  limits: CallOptions,
): Promise<Subscription> {
  if (typeof listener !== 'function') throw invalid('A listener', 'a function', listener);
  checkKeys('Subscribe options', options, ['after', 'onError']);
  if (options.after !== undefined) checkCount('after', options.after, 0);
  const { gid, lastEvent } = await perform(
    router,
    `subscribe() of agent "${name}"`,
    limits,
    (operation) => router.askLeader(name, 'confirm', {}, operation),
  );
  const watch = new Watch(router, name, gid);
  let after = options.after ?? lastEvent;
  watch.run(async () => {
    for (const event of await watch.next('events', { after })) {
      if (watch.closed || router.scope.closed) return;
      try {
        await listener(decodeValue(event) as Event, ++after);
      } catch (cause) {
        throw new DarxError('ABORTED', `A listener of "${name}" threw: ${messageOf(cause)}`, {
          cause,
        });
      }
    }
  }, options.onError);
  return { after: options.after ?? lastEvent, life: gid, close: () => watch.close() };
}
