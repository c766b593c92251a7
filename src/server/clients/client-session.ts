import type { Timer } from '../../base/clock.js';
import { DarxError } from '../../base/errors.js';
import { splitGid, type ClientNotice, type ServerNotice } from '../../client/protocol.js';
import type { Leader } from '../../replication/leader/leader.js';
import type { Activation } from '../../replication/runner/runner.js';
import { Link } from '../../transport/link.js';
import type { Pipe } from '../../transport/network.js';
import { BackupService } from '../lifecycle/backup-service.js';
import { answerClient, type RequestParts } from './client-requests.js';
import { IngressQueue } from './ingress-queue.js';
import { isMessage } from './message-check.js';
import { LOOK_MS } from './obstacles.js';
import { SenderChannel, type ChannelParts } from './sender-channel.js';
import { Watcher } from './watcher.js';

const MOST_OPEN = 1_000_000;
const TOO_MANY = `One client can use or follow ${MOST_OPEN} agents of one server at a time.`;
const LONGEST_SENDER = 64;

export interface SessionParts extends RequestParts, ChannelParts {
  /** Those of all servers. */
  readonly addresses: string[];
}

/** A server's end of one client's connection. */
export class ClientSession {
  readonly link: Link;
  readonly backups: BackupService;
  private readonly channels = new Map<number, SenderChannel>();
  private readonly ingress: IngressQueue;
  private readonly watchers = new Map<number, Watcher>();
  private idleCheck: Timer | undefined;

  constructor(
    private readonly parts: SessionParts,
    pipe: Pipe,
    closed: () => void,
  ) {
    this.backups = new BackupService(parts);
    this.ingress = new IngressQueue(parts.scope);
    this.link = new Link(parts.env, pipe, 'to-client', {
      notice: (notice) => this.receive(notice as ClientNotice),
      request: (op, body) => answerClient(parts, this, op, body),
      closed: () => {
        closed();
        this.backups.close();
        this.idleCheck?.cancel();
        for (const channel of this.channels.values()) channel.hangUp(undefined);
        for (const watcher of this.watchers.values()) watcher.stopped();
      },
    });
    this.announceServers();
  }

  send(notice: ServerNotice, bytes = 0): void {
    this.link.send(notice, bytes);
  }

  forgetChannel(id: number): void {
    this.channels.delete(id);
  }

  announceServers(): void {
    const { addresses, env } = this.parts;
    // No peer speaks for a server that is alone, nor for one whose peers a debugger holds too.
    const aloneMs = addresses.length === 1 ? env.limits.busyMs : 0;
    this.send(['addresses', addresses, env.voucher?.debugged ? Number.MAX_SAFE_INTEGER : aloneMs]);
  }

  watcher(id: number, leader: Leader, activation: Activation): Watcher {
    let watcher = this.watchers.get(id);
    if (!watcher && this.watchers.size >= MOST_OPEN)
      throw new DarxError('LIMIT_EXCEEDED', TOO_MANY);
    if (watcher?.activation !== activation || watcher.closed) {
      watcher?.stopped();
      this.watchers.set(id, (watcher = new Watcher(leader, activation)));
    }
    this.idleCheck ??= this.parts.scope.after(LOOK_MS, () => void this.checkIdleWatchers());
    return watcher;
  }

  /**
   * A leader that is deposed while it is idle and cut off notices nothing, and its watchers would
   * wait for ever. Only the name service can depose it, so they are safe while that is in reach.
   */
  private async checkIdleWatchers(): Promise<void> {
    const { scope, locator } = this.parts;
    const open = [...this.watchers.values()].filter(({ closed }) => !closed);
    this.idleCheck =
      open.length > 0 ? scope.after(LOOK_MS, () => void this.checkIdleWatchers()) : undefined;
    const idle = open.filter((watcher) => watcher.idle());
    if (!idle[0] || (await locator.inTouch(idle[0].activation.agent.name))) return;
    for (const watcher of idle) watcher.redirect();
  }

  /** A throw closes the connection. */
  private receive(notice: ClientNotice): void {
    switch (notice[0]) {
      case 'submit': {
        const [, id, ack, messages] = notice;
        if (!Number.isSafeInteger(ack) || !messages.every(isMessage))
          throw new Error('a bad message');
        const channel = this.channels.get(id);
        return channel && messages.length > 0
          ? this.ingress.add(channel, ack, messages)
          : undefined;
      }
      case 'open': {
        const [, id, gid, sender] = notice;
        const named =
          typeof sender === 'string' && sender !== '' && sender.length <= LONGEST_SENDER;
        if (!named || !Number.isInteger(id) || this.channels.has(id)) throw new Error('a bad port');
        const { group, key } = splitGid(String(gid));
        const channel = new SenderChannel(this.parts, this, id, sender, key);
        if (this.channels.size >= MOST_OPEN) return channel.blocked(TOO_MANY);
        this.channels.set(id, channel);
        return channel.open(this.parts.groups.get(group));
      }
      case 'close': {
        const [, id, ack] = notice;
        return this.channels.get(id)?.hangUp(Number(ack) || 0);
      }
      case 'abandon': {
        const [, transfer] = notice;
        return this.backups.abandon(transfer);
      }
      case 'unwatch': {
        const [, id] = notice;
        this.watchers.get(id)?.stopped();
        this.watchers.delete(id);
        return;
      }
      default:
        throw new Error('an unknown notice');
    }
  }
}
