import type { Timer } from '../../base/clock.js';
import { DarxError } from '../../base/errors.js';
import type { ClientNotice, ServerNotice } from '../../client/protocol.js';
import type { Leader } from '../../replication/leader/leader.js';
import { Link } from '../../transport/link.js';
import type { Pipe } from '../../transport/network.js';
import { BackupService } from '../lifecycle/backup-service.js';
import { answerClient } from './client-requests.js';
import { IngressQueue } from './ingress-queue.js';
import { isMessage } from './message-check.js';
import { LOOK_MS } from './obstacles.js';
import { SenderChannel } from './sender-channel.js';
import type { ServerRuntime } from '../runtime.js';
import { Watcher } from './watcher.js';

const MOST_OPEN = 1_000_000;
const TOO_MANY = `One client can use or follow ${MOST_OPEN} agents of one server at a time.`;
const LONGEST_SENDER = 64;

/** A server's end of one client's connection. */
export class ClientSession {
  readonly link: Link;
  readonly backups: BackupService;
  readonly ports = new Map<number, SenderChannel>();
  private readonly ingress: IngressQueue;
  private readonly watchers = new Map<number, Watcher>();
  private lookout: Timer | undefined;

  constructor(
    readonly runtime: ServerRuntime,
    pipe: Pipe,
  ) {
    this.backups = new BackupService(runtime);
    this.ingress = new IngressQueue(runtime.scope);
    this.link = new Link(runtime.env, pipe, 'to-client', {
      notice: (notice) => this.receive(notice as ClientNotice),
      request: (op, body) => answerClient(this, op, body),
      closed: () => {
        runtime.sessions.delete(this);
        this.backups.close();
        this.lookout?.cancel();
        for (const port of this.ports.values()) port.hangUp(undefined);
        for (const watcher of this.watchers.values()) watcher.stopped();
      },
    });
    this.announceServers();
  }

  send(notice: ServerNotice, bytes = 0): void {
    this.link.send(notice, bytes);
  }

  announceServers(): void {
    this.send(['addresses', this.runtime.addresses]);
  }

  watcher(id: number, leader: Leader): Watcher {
    let watcher = this.watchers.get(id);
    if (!watcher && this.watchers.size >= MOST_OPEN)
      throw new DarxError('LIMIT_EXCEEDED', TOO_MANY);
    if (watcher?.leader !== leader || watcher.closed) {
      watcher?.stopped();
      this.watchers.set(id, (watcher = new Watcher(leader)));
    }
    this.lookout ??= this.runtime.scope.after(LOOK_MS, () => void this.lookOut());
    return watcher;
  }

  /**
   * A leader that is deposed while it is idle and cut off notices nothing, and its watchers would
   * wait for ever. Only the name service can depose it, so they are safe while that is in reach.
   */
  private async lookOut(): Promise<void> {
    const { scope, locator } = this.runtime;
    const open = [...this.watchers.values()].filter(({ closed }) => !closed);
    this.lookout = open.length > 0 ? scope.after(LOOK_MS, () => void this.lookOut()) : undefined;
    const idle = open.filter((watcher) => watcher.idle());
    if (!idle[0] || (await locator.inTouch(idle[0].leader.agent.name))) return;
    for (const watcher of idle) watcher.doubt();
  }

  /** A throw closes the connection. */
  private receive(notice: ClientNotice): void {
    switch (notice[0]) {
      case 'submit': {
        const [, id, ack, messages] = notice;
        if (!Number.isSafeInteger(ack) || !messages.every(isMessage))
          throw new Error('a bad message');
        const port = this.ports.get(id);
        return port && messages.length > 0 ? this.ingress.add(port, ack, messages) : undefined;
      }
      case 'open': {
        const [, id, gid, sender] = notice;
        const named =
          typeof sender === 'string' && sender !== '' && sender.length <= LONGEST_SENDER;
        if (!named || !Number.isInteger(id) || this.ports.has(id)) throw new Error('a bad port');
        const port = new SenderChannel(this, id, sender);
        if (this.ports.size >= MOST_OPEN) return port.blocked(TOO_MANY);
        this.ports.set(id, port);
        return port.open(this.runtime.groups.get(gid));
      }
      case 'close':
        return this.ports.get(notice[1])?.hangUp(Number(notice[2]) || 0);
      case 'abandon':
        return this.backups.abandon(notice[1]);
      case 'unwatch':
        this.watchers.get(notice[1])?.stopped();
        return void this.watchers.delete(notice[1]);
      default:
        throw new Error('an unknown notice');
    }
  }
}
