import type { Reply } from '../agent/ledger/entry.js';
import type { Env } from '../base/env.js';
import type { DarxError } from '../base/errors.js';
import { Link, NOTICE_OP } from '../transport/link.js';
import type { Pipe } from '../transport/network.js';
import { ReplyField, type ClientNotice, type Closure, type ServerNotice } from './protocol.js';

export interface ChannelOwner {
  replied(serial: number, reply: Reply): void;
  channelClosed(seen: number, why: Closure, detail: string | number): void;
  /** The connection is gone, and with it all knowledge of what the server took. */
  channelBroken(error: DarxError): void;
}

/** A client's link to one server, shared by the channels to all agents that it leads. */
export class Connection {
  readonly link: Link;
  /** Resolves with the error if the link closes before the server is heard from. */
  readonly opened: Promise<DarxError | 'open'>;
  private readonly channels = new Map<number, ChannelOwner>();
  private lastChannel = 0;

  constructor(
    env: Env,
    pipe: Pipe,
    learn: (addresses: string[]) => void,
    closed: (error: DarxError) => void,
    quiet: (link: Link) => void,
  ) {
    let settle: (result: DarxError | 'open') => void;
    this.opened = new Promise((resolve) => (settle = resolve));
    this.link = new Link(env, pipe, 'to-server', {
      opened: () => settle('open'),
      quiet,
      notice: (notice) => this.receive(notice as ServerNotice, learn),
      closed: (error) => {
        settle(error);
        closed(error);
        for (const owner of this.channels.values()) owner.channelBroken(error);
        this.channels.clear();
      },
    });
  }

  get isOpen(): boolean {
    return this.link.opened && !this.link.closed;
  }

  send(notice: ClientNotice, bytes = 0): void {
    this.link.send(notice, bytes);
  }

  openChannel(owner: ChannelOwner, gid: string, sender: string): number {
    this.channels.set(++this.lastChannel, owner);
    this.send(['open', this.lastChannel, gid, sender]);
    return this.lastChannel;
  }

  closeChannel(channel: number, ack: number): void {
    this.channels.delete(channel);
    this.send(['close', channel, ack]);
  }

  private receive(notice: ServerNotice, learn: (addresses: string[]) => void): void {
    switch (notice[NOTICE_OP]) {
      case 'reply': {
        const owner = this.channels.get(notice[ReplyField.channel]);
        return owner?.replied(notice[ReplyField.serial], notice[ReplyField.reply]);
      }
      case 'addresses': {
        const [, addresses, patienceMs = 0] = notice;
        this.link.patienceMs = patienceMs;
        return learn(addresses);
      }
      case 'closed': {
        const [, channel, seen, why, detail] = notice;
        const owner = this.channels.get(channel);
        this.channels.delete(channel);
        return owner?.channelClosed(seen, why, detail);
      }
    }
  }
}
