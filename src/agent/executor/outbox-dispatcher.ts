import { invariant, messageOf } from '../../base/assert.js';
import { decodeError } from '../../base/codec.js';
import type { Agent } from '../agent.js';
import {
  Msg,
  Op,
  OutboxField,
  errorOf,
  isFailure,
  type StoredDeadLetter,
  type Message,
  type Outputs,
  type Reply,
} from '../ledger/entry.js';
import type { ReplicatedLog, LeaderServices } from './leader-services.js';

/** Empties the outbox, on the leader: each send leaves once committed, and is removed once its receiver holds it. */
export class OutboxDispatcher {
  constructor(
    private readonly agent: Agent,
    private readonly log: ReplicatedLog,
    private readonly services: LeaderServices,
    private readonly emptied: () => void,
  ) {
    const serials = [...agent.ledger.outbox.keys()];
    if (serials.length > 0) log.afterCommit(() => serials.forEach((one) => this.send(one, true)));
  }

  /** Follows a turn whose entry has just been appended. */
  dispatch(sends: NonNullable<Outputs['sends']>): void {
    const fresh = sends.filter(([, [serial]]) => serial === 0).length;
    let last = this.agent.ledger.lastSerial - fresh;
    this.log.afterCommit(() => {
      for (const [, [serial]] of sends) this.send(serial || ++last, serial !== 0);
    });
  }

  /** A dead letter, for a message that failed with nobody there to hear of it. */
  letter(target: string, message: Message, error: Uint8Array, taken: boolean): StoredDeadLetter {
    const [, , , handler, args, extras] = message;
    this.services.deadLetter(`${target}.${handler} failed: ${messageOf(decodeError(error))}`);
    const now = this.agent.services.env.clock.now();
    return [now, target, handler, args, error, taken, extras?.start ?? false];
  }

  private send(serial: number, repeated: boolean): void {
    const { outbox } = this.agent.ledger;
    const item = outbox.get(serial);
    invariant(item, 'a send stays in the outbox until it is answered');
    const target = item[OutboxField.target];
    const message = item[OutboxField.message];
    const delivery = this.services.sender.submit(target, message, { repeated }, (reply: Reply) => {
      const letter = isFailure(reply) ? this.letter(target, message, errorOf(reply), false) : null;
      this.log.append([Op.Sent, serial, letter], letter ? message[Msg.args].length : 0);
      this.log.afterCommit(() => delivery.release());
      if (outbox.size === 0) this.emptied();
    });
  }
}
