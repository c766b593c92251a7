import type { Reply } from '../agent/ledger/entry.js';
import type { Env } from '../base/env.js';
import type { DarxError } from '../base/errors.js';
import { Link } from '../transport/link.js';
import type { Pipe } from '../transport/network.js';
import type { ClientNotice, Closure, ServerNotice } from './protocol.js';

export interface PortOwner {
  replied(serial: number, reply: Reply): void;
  portClosed(seen: number, why: Closure, detail: string | number): void;
  /** The connection is gone, and with it all knowledge of what the server took. */
  portBroken(error: DarxError): void;
}

/** A client's link to one server, shared by the ports to all agents that it leads. */
export class Connection {
  readonly link: Link;
  /** Resolves with the error if the link closes before the server is heard from. */
  readonly opened: Promise<DarxError | 'open'>;
  private readonly ports = new Map<number, PortOwner>();
  private lastPort = 0;

  constructor(
    env: Env,
    pipe: Pipe,
    learn: (addresses: string[]) => void,
    closed: (error: DarxError) => void,
  ) {
    let settle: (result: DarxError | 'open') => void;
    this.opened = new Promise((resolve) => (settle = resolve));
    this.link = new Link(env, pipe, 'to-server', {
      opened: () => settle('open'),
      notice: (notice) => this.receive(notice as ServerNotice, learn),
      closed: (error) => {
        settle(error);
        closed(error);
        for (const owner of this.ports.values()) owner.portBroken(error);
        this.ports.clear();
      },
    });
  }

  get isOpen(): boolean {
    return this.link.opened && !this.link.closed;
  }

  send(notice: ClientNotice, bytes = 0): void {
    this.link.send(notice, bytes);
  }

  openPort(owner: PortOwner, gid: string, sender: string): number {
    this.ports.set(++this.lastPort, owner);
    this.send(['open', this.lastPort, gid, sender]);
    return this.lastPort;
  }

  closePort(port: number, ack: number): void {
    this.ports.delete(port);
    this.send(['close', port, ack]);
  }

  private receive(notice: ServerNotice, learn: (addresses: string[]) => void): void {
    if (notice[0] === 'reply') return this.ports.get(notice[1])?.replied(notice[2], notice[3]);
    if (notice[0] === 'addresses') return learn(notice[1]);
    if (notice[0] !== 'closed') return;
    const owner = this.ports.get(notice[1]);
    this.ports.delete(notice[1]);
    owner?.portClosed(notice[2], notice[3], notice[4]);
  }
}
