/**
 * A suspended agent answers no call, so a client's window fills, and its `resume` would wait behind
 * those calls for ever. Such a control goes under a second sender's id. It does so only once the
 * controls before it are answered and the agent is known to be suspended, since a suspended agent
 * lets it pass the other messages anyway.
 */
import { backoffMs, sleep } from '../base/scope.js';
import type { Sender } from './sender.js';
import type { Outgoing } from './outgoing.js';
import type { Stream } from './stream.js';

const FIRST_LOOK_MS = 2;
const LONGEST_PAUSE_MS = 500;

export class Bypass {
  private readonly watched = new WeakSet<Stream>();

  constructor(private readonly sender: Sender) {}

  /** Looks for as long as the stream has unanswered controls. */
  async watch(name: string, stream: Stream): Promise<void> {
    if (this.watched.has(stream)) return;
    this.watched.add(stream);
    for (let round = 0; stream.hasControls; round++) {
      await sleep(this.sender.router.scope, backoffMs(round, FIRST_LOOK_MS, LONGEST_PAUSE_MS));
      const control = stream.nextControl;
      if (!control || !(await this.isSuspended(name)) || stream.nextControl !== control) continue;
      this.carry(name, control, stream.divert(control));
      round = 0;
    }
    this.watched.delete(stream);
  }

  close(): void {
    this.sender.close();
  }

  private carry(name: string, { message }: Outgoing, settle: Outgoing['settle']): void {
    this.sender.submit(this.sender.streamTo(name), [...message], undefined, settle);
  }

  private isSuspended(name: string): Promise<boolean> {
    // A leader that cannot commit may be deposed, and its word out of date.
    return this.sender.router.askLeader(name, 'status', {}).then(
      ({ suspended, blocked }) => suspended && !blocked,
      () => false,
    );
  }
}
