import type { UntypedTask } from '../agent/api/calls.js';
import { EventStream } from './event-stream.js';
import { Link, type ConnectOptions } from './link.js';
import { Messenger } from './messenger.js';
import { check, checkKeys, checkText, remoteTask, type RemoteTask } from './remote-task.js';

/** A page's way to agents, made by `connect`. All that it watches shares one event stream. */
export interface BrowserClient {
  /** The keyed agent `Type/key`. Its first message, subscription or mirror starts it. */
  task<T = UntypedTask>(type: string, key: string): RemoteTask<T>;
  /** Starts no agent. If there is no such agent, its messages fail with UNKNOWN_AGENT. */
  findTask<T = UntypedTask>(name: string): RemoteTask<T>;
  /** Ends all subscriptions and mirrors. What has no answer yet fails with CLOSED. */
  close(): void;
}

/**
 * A client of the gateway at `url`. It asks nobody until it is used, and reconnects by itself.
 *
 * @example
 * ```ts
 * import type { Room } from './agents.js';
 *
 * const room = connect('/darx').task<Room>('Room', 'lobby');
 * await room.call.say('Hello');
 * ```
 */
export function connect(url: string | URL, options: ConnectOptions = {}): BrowserClient {
  checkText("The gateway's URL", url instanceof URL ? url.href : url);
  const link = new Link(String(url), checkKeys(options, ['headers', 'credentials', 'fetch']));
  const connection = { link, messenger: new Messenger(link), stream: new EventStream(link) };
  return {
    task(type, key) {
      checkText("An agent's type", type);
      check(!type.includes('/'), 'The type of a keyed agent must have no "/".');
      checkText("An agent's key", key);
      return remoteTask(connection, { name: `${type}/${key}`, start: true });
    },
    findTask(name) {
      checkText("An agent's name", name);
      return remoteTask(connection, { name, start: false });
    },
    close: () => link.close(),
  };
}
