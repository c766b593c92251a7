import type { CallOptions } from '../agent/api/calls.js';
import { DarxError } from '../base/errors.js';
import type { Subscriber, SubscribeOptions } from '../client/subscription.js';
import { fromTaggedJson } from '../mapping/tagged-json.js';
import { within } from './deadline.js';
import type { EventStream } from './event-stream.js';
import { Feed } from './feed.js';
import type { Link } from './link.js';
import type { Target } from './protocol.js';

export async function subscribe<Event>(
  link: Link,
  stream: EventStream,
  target: Target,
  listener: Subscriber<Event>,
  { after, onError }: SubscribeOptions,
  limits: CallOptions,
): Promise<{ close(): void }> {
  const feed = new Feed(stream, { ...target, action: 'subscribe', after });
  let closed = false;
  const close = (): void => {
    closed = true;
    feed.close();
  };
  feed.unavailable = (error) => feed.fail(error);
  try {
    await within(link, `subscribe() of "${target.name}"`, limits, () => feed.next());
  } catch (error) {
    close();
    throw error;
  }
  feed.unavailable = undefined;
  const follow = async (): Promise<void> => {
    for (;;) {
      const { event, serial } = await feed.next();
      if (closed || link.closed) return;
      if (serial === undefined) continue;
      try {
        await listener(fromTaggedJson(event, 'an event') as Event, serial);
      } catch (cause) {
        throw listenerError(target.name, cause);
      }
    }
  };
  follow().catch((error: unknown) => {
    close();
    report(error, onError);
  });
  return { close };
}

export function listenerError(name: string, cause: unknown): DarxError {
  const text = `A listener of "${name}" threw: ${(cause as Error)?.message}`;
  return new DarxError('ABORTED', text, { cause });
}

/** Tells of a watch that has ended by itself. What `onError` throws is left uncaught. */
export function report(error: unknown, onError: (error: DarxError) => void = console.warn): void {
  if ((error as DarxError).code !== 'CLOSED') queueMicrotask(() => onError(error as DarxError));
}
