/**
 * Messages and entries, as they go over the wire and onto the disk: MessagePack arrays, with users'
 * values inside as encoded bytes. This is a stored format. Add to it, and never reorder.
 */

/** A call waits for its turn's reply. A send is answered once the group holds it. */
export const CALL = 0;
export const SEND = 1;
/** A call to darx itself, which a suspended agent still takes. Its handler is a {@link Control}. */
export const CONTROL = 2;
export type Kind = typeof CALL | typeof SEND | typeof CONTROL;

export const CONTROLS = [
  'suspend',
  'resume',
  'terminate',
  'criticality',
  'resend',
  'discard',
] as const;

/** No sender may ask for `start`: it is the first message of every mailbox. */
export type Control = (typeof CONTROLS)[number] | 'start';

export interface Extras {
  /** The idempotency key. */
  key?: string;
  /** OpenTelemetry's carrier. */
  trace?: Record<string, string>;
  /** The agents whose turns wait for this call, the first caller first. */
  chain?: string[];
  /** How many leaders vanished while this message was on its way. */
  interruptions?: number;
}

/** A sender's serials grow, with gaps. reply-cache.ts explains the stamp. */
export type Message = [
  serial: number,
  stamp: number,
  kind: Kind,
  handler: string,
  args: Uint8Array,
  extras: Extras | null,
];

/** An encoded value, an encoded error in an array, or the plain yes to a send. */
export type Reply = Uint8Array | [error: Uint8Array] | null;

export type OutboxItem = [target: string, message: Message];
export type StoredDeadLetter = [
  time: number,
  target: string,
  handler: string,
  args: Uint8Array,
  error: Uint8Array,
  /** Whether it failed in this agent's own turn, and not on its way to another. */
  taken?: boolean,
];
export type TimerSpec = [
  handler: string,
  args: Uint8Array,
  dueAt: number,
  everyMs: number,
  /** Whether its last tick was set aside as poison. */
  suspect?: boolean,
  /** The delay of a timer that fires once. Release 1 does not note it. */
  delayMs?: number,
];
/** A new stamp for sends and calls that their receiver has refused as too old, and never had. */
export type Restamp = [stamp: number, serials: number[]];
export type RollbackNote = [time: number, cause: 'periodic' | 'accept-loss'];

/** All that a turn does besides changing state and replying. */
export interface Outputs {
  /** A serial of 0 stands for the agent's next one. */
  sends?: OutboxItem[];
  /** They take the next ids, in order. */
  timers?: TimerSpec[];
  cancels?: number[];
  /** When the periodic timer that began this turn is next due. */
  again?: number;
  /** Its tick was set aside as poison. */
  suspect?: true;
  events?: Uint8Array[];
  criticality?: number;
  suspended?: boolean;
  ended?: true;
  key?: [key: string, fingerprint: number, reply: Reply];
  letter?: StoredDeadLetter;
  /** The id of a dead letter to remove. */
  forget?: number;
}

export const Op = {
  Epoch: 0,
  Answer: 1,
  Accept: 2,
  Finish: 3,
  Issue: 4,
  Result: 5,
  Attempt: 6,
  Fire: 7,
  Sent: 8,
  Ack: 9,
  Migrate: 10,
  Barrier: 11,
  Reject: 12,
} as const;
type Op = typeof Op;

/** A message that is dealt with as it arrives: refused, or run in a synchronous turn. */
export type AnswerEntry = [
  op: Op['Answer'],
  changes: Uint8Array | null,
  reply: Reply,
  outputs: Outputs | null,
  sender: string,
  ack: number,
  serial: number,
  stamp: number,
];

/** The turn of the mailbox's first message ends. */
export type FinishEntry = [
  op: Op['Finish'],
  changes: Uint8Array | null,
  reply: Reply,
  outputs: Outputs | null,
];

/** One step in a group's history. Its index is its place, and its epoch that of the last Epoch. */
export type Entry =
  /** `planned` says that the last leader left in good order. */
  | [op: Op['Epoch'], epoch: number, rollback: RollbackNote | null, planned?: boolean]
  | AnswerEntry
  /** A message joins the mailbox. `ack` is the serial up to which its sender has all replies. */
  | [op: Op['Accept'], sender: string, ack: number, message: Message]
  | FinishEntry
  /** The running turn is about to make a call or an effect. */
  | [op: Op['Issue'], label: string, stamp: number, startedAt: number, seed: string]
  | [op: Op['Result'], step: number, now: number, reply: Reply]
  /** The first message is about to run under suspicion of killing leaders. */
  | [op: Op['Attempt']]
  /** A timer is due, and joins the mailbox. */
  | [op: Op['Fire'], timer: number]
  /** A send leaves the outbox: its receiver holds it, or it became a dead letter. */
  | [op: Op['Sent'], serial: number, letter: StoredDeadLetter | null]
  | [op: Op['Ack'], sender: string, ack: number]
  | [op: Op['Migrate'], changes: Uint8Array | null, version: number]
  /**
   * Its commit proves that the leader still leads. `elapsedMs` ages the digests of idempotency keys.
   * It rides here since release 1, which keeps none, passes over a field but rejects an op.
   */
  | [op: Op['Barrier'], restamp?: Restamp | null, elapsedMs?: number]
  /** A waiting call leaves the mailbox with an error. */
  | [op: Op['Reject'], sender: string, serial: number, reply: Reply];

export const REPLAY = -1;

/** A turn as an active replicant gets it: what went in, and a digest of the changes to expect. */
export type Replay = [
  op: typeof REPLAY,
  withoutChanges: AnswerEntry | FinishEntry,
  digest: number,
  startedAt: number,
  seed: string,
  handler: string,
  /** Null if the message is in the mailbox. */
  args: Uint8Array | null,
];

export function changesOf(entry: Entry): Uint8Array | null {
  const op = entry[0];
  return op === Op.Answer || op === Op.Finish || op === Op.Migrate ? entry[1] : null;
}

export function sizeOfMessage(message: Message): number {
  const extras = message[5];
  let size = message[4].length;
  if (!extras) return size;
  for (const name of extras.chain ?? []) size += name.length + 1;
  for (const [field, text] of Object.entries(extras.trace ?? {}))
    size += field.length + text.length;
  return size;
}

export function sizeOfReply(reply: Reply): number {
  return reply === null ? 0 : Array.isArray(reply) ? reply[0].length : reply.length;
}

export function isFailure(reply: Reply): reply is [Uint8Array] {
  return Array.isArray(reply);
}

export function interrupt(message: Message): void {
  message[5] = { ...message[5], interruptions: (message[5]?.interruptions ?? 0) + 1 };
}

/** One vanished leader is bad luck. After two, the message itself may be the cause. */
export function isSuspect(message: Message): boolean {
  return (message[5]?.interruptions ?? 0) >= 2;
}
