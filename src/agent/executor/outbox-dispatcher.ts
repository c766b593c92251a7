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
  type Verb,
} from '../ledger/entry.js';
import { firstOpenCall } from '../turn/steps.js';
import type { ReplicatedLog, LeaderServices } from './leader-services.js';

/** Empties the outbox, on the leader: each send leaves once committed, and is removed once its receiver holds it. */
export class OutboxDispatcher {
  /** The serials of an earlier leader's sends that have yet to leave, highest first. */
  private readonly inherited: number[];

  constructor(
    private readonly agent: Agent,
    private readonly log: ReplicatedLog,
    private readonly services: LeaderServices,
    private readonly emptied: () => void,
  ) {
    const { outbox, record } = agent.ledger;
    this.inherited = [...outbox.keys()].sort((a, b) => b - a);
    if (outbox.size === 0) return;
    // A receiver takes a serial below the last for a retry, so no send may pass an unfinished call.
    const call = record?.parked ? undefined : firstOpenCall(record);
    log.afterCommit(() => this.sendInherited(call ?? Infinity));
  }

  /** Sends those of an earlier leader's sends that come before a serial. They must be committed. */
  sendInherited(before: number): void {
    while ((this.inherited.at(-1) ?? Infinity) < before) this.send(this.inherited.pop()!, true);
  }

  /** To be called once the resumed turn has repeated its calls, or has ended. */
  sendAllInherited(): void {
    if (this.inherited.length > 0) this.log.afterCommit(() => this.sendInherited(Infinity));
  }

  /** Follows a turn whose entry has just been appended. */
  dispatch(sends: NonNullable<Outputs['sends']>): void {
    const fresh = sends.filter(([, [serial]]) => serial === 0).length;
    let last = this.agent.ledger.lastSerial - fresh;
    this.log.afterCommit(() => {
      for (const [, [serial]] of sends) {
        this.sendInherited(serial || Infinity);
        this.send(serial || ++last, serial !== 0);
      }
    });
  }

  /** A dead letter, for a message that failed with nobody there to hear of it. */
  letter(target: string, message: Message, error: Uint8Array, taken: boolean): StoredDeadLetter {
    const [, , , handler, args, extras] = message;
    this.services.deadLetter(`${target}.${handler} failed: ${messageOf(decodeError(error))}`);
    const now = this.agent.services.env.clock.now();
    const verb: [] | [Verb] = extras?.verb ? [extras.verb] : [];
    return [now, target, handler, args, error, taken, extras?.start ?? false, ...verb];
  }

  private send(serial: number, repeated: boolean): void {
    const { outbox } = this.agent.ledger;
    const item = outbox.get(serial);
    invariant(item, 'a send stays in the outbox until it is answered');
    const target = item[OutboxField.target];
    const message = item[OutboxField.message];
    const delivery = this.services.sender.submit(target, message, { repeated }, (reply: Reply) => {
      const failed = isFailure(reply) && message[Msg.extras]?.verb !== 'recall';
      const letter = failed ? this.letter(target, message, errorOf(reply), false) : null;
      this.log.append([Op.Sent, serial, letter], letter ? message[Msg.args].length : 0);
      this.log.afterCommit(() => delivery.release());
      if (outbox.size === 0) this.emptied();
    });
  }
}
