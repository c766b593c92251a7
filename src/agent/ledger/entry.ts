/**
 * Messages and entries, as they go over the wire and onto the disk: MessagePack arrays, with users'
 * values inside as encoded bytes. This is a stored format. Add to it, and never reorder.
 *
 * Beside each format is a table that names its fields, as in `message[Msg.serial]`. Code on the path
 * of every message uses these, since destructuring an array costs an iterator until it is optimised.
 */

import type { StoredCron } from '../api/cron.js';
import type { Labels } from '../api/keys.js';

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

/**
 * What a message asks of darx itself, past the mailbox. `read` and `cancel` are about a job, `recall`
 * cancels one of its sender's calls, and `force` ends the agent.
 */
export type Verb = 'begin' | 'signal' | 'read' | 'cancel' | 'recall' | 'force';

/**
 * In the place of its handler, a message with a verb has this and its subject: a handler, a signal's
 * name or a job's id. No handler begins so, hence release 1, which drops the verb, refuses the message.
 */
export const SUBJECT = '#';

export interface Extras {
  /** The idempotency key. */
  key?: string;
  /** OpenTelemetry's carrier. */
  trace?: Record<string, string>;
  /** The agents whose turns wait for this call, the first caller first. */
  chain?: string[];
  /** How many leaders vanished while this message was on its way. */
  interruptions?: number;
  /** Set if it is for a keyed agent, and starts that if need be. */
  start?: true;
  verb?: Verb;
  /** The id of the job that it is. Only a leader sets it. */
  job?: string;
  /** On whose behalf it is sent. */
  caller?: string;
}

/** A sender's serials grow, with gaps. `sentAt` is by its own clock; reply-cache.ts says what for. */
export type Message = [
  serial: number,
  sentAt: number,
  kind: Kind,
  handler: string,
  args: Uint8Array,
  extras: Extras | null,
];
export const Msg = { serial: 0, sentAt: 1, kind: 2, handler: 3, args: 4, extras: 5 } as const;

/** An encoded value, an encoded error in an array, or the plain yes to a send. */
export type Reply = Uint8Array | [error: Uint8Array] | null;

export type OutboxItem = [target: string, message: Message];
export const OutboxField = { target: 0, message: 1 } as const;

export type StoredDeadLetter = [
  time: number,
  target: string,
  handler: string,
  args: Uint8Array,
  error: Uint8Array,
  /** Whether it failed in this agent's own turn, and not on its way to another. */
  taken?: boolean,
  /** Whether it starts a keyed agent. */
  start?: boolean,
  verb?: Verb,
];
export const LetterField = { time: 0, target: 1, handler: 2, args: 3, error: 4, taken: 5 } as const;

export type TimerSpec = [
  handler: string,
  args: Uint8Array,
  dueAt: number,
  everyMs: number,
  /** Whether its last tick was set aside as poison. */
  suspect?: boolean,
  /** The delay of a timer that fires once. Release 1 does not note it. */
  delayMs?: number,
  cron?: StoredCron,
];
export const TimerField = {
  handler: 0,
  args: 1,
  dueAt: 2,
  everyMs: 3,
  suspect: 4,
  delayMs: 5,
  cron: 6,
} as const;

/** A new `sentAt` for sends and calls that their receiver has refused as too old, and never had. */
export type Restamp = [sentAt: number, serials: number[]];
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
  labels?: Labels;
  suspended?: boolean;
  ended?: true;
  key?: [key: string, fingerprint: number, reply: Reply];
  letter?: StoredDeadLetter;
  /** The id of a dead letter to remove. */
  forget?: number;
  /** A terminate goes to the front of the mailbox. */
  terminate?: true;
  /** When the job ended. */
  endedAt?: number;
  /** The turn's stages had changed the state. */
  staged?: true;
}

/** What a message with a verb does to the ledger. */
export type Command =
  | [kind: 'begin', message: Message]
  | [kind: 'signal', name: string, value: Uint8Array]
  /** The message at this place in the mailbox leaves it unrun. */
  | [kind: 'drop', place: number, reply: Reply, now: number]
  /** The running turn is to be cancelled at its next chance. */
  | [kind: 'interrupt', startedAt: number, seed: string]
  | [kind: 'force'];

/** The signals that would wake a waiting turn, and when it wakes by itself. */
export type Parked = [signals: string[], dueAt: number | null];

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
  Heard: 13,
  Expire: 14,
  Command: 15,
  Emit: 16,
  Stage: 17,
  Park: 18,
  Cancel: 19,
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
  sentAt: number,
];

/** The turn of the mailbox's first message ends. */
export type FinishEntry = [
  op: Op['Finish'],
  changes: Uint8Array | null,
  reply: Reply,
  outputs: Outputs | null,
];

/** A message with a verb is carried out. It is an Answer with a command in the place of changes. */
export type CommandEntry = [
  op: Op['Command'],
  command: Command | null,
  reply: Reply,
  outputs: Outputs | null,
  sender: string,
  ack: number,
  serial: number,
  sentAt: number,
];

/** The running turn waits, and what it has done so far stays. */
export type StageEntry = [
  op: Op['Stage'],
  /** All since the turn began, or null if they are those of its last stage. */
  changes: Uint8Array | null,
  /** How many results the handler has had, and how many steps it has made. */
  point: [round: number, steps: number],
  outputs: Outputs | null,
  startedAt: number,
  seed: string,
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
  | [op: Op['Issue'], label: string, sentAt: number, startedAt: number, seed: string]
  /** `signal` is the place of the kept signal that a wait takes. */
  | [op: Op['Result'], step: number, now: number, reply: Reply, signal?: number]
  /** The first message is about to run under suspicion of killing leaders. */
  | [op: Op['Attempt']]
  /** A timer is due, and joins the mailbox. */
  | [op: Op['Fire'], timer: number]
  /** A send leaves the outbox: its receiver holds it, or it became a dead letter. */
  | [op: Op['Sent'], serial: number, letter: StoredDeadLetter | null]
  | [op: Op['Ack'], sender: string, ack: number]
  /** `staged` is what a waiting turn's stages come to, as changes to the migrated state. */
  | [
      op: Op['Migrate'],
      changes: Uint8Array | null,
      version: number,
      staged?: Uint8Array | null,
      fields?: readonly string[],
    ]
  /**
   * Its commit proves that the leader still leads. `elapsedMs` ages the digests of idempotency keys.
   * It rides here since release 1, which keeps none, passes over a field but rejects an op.
   */
  | [op: Op['Barrier'], restamp?: Restamp | null, elapsedMs?: number]
  /** A waiting call leaves the mailbox with an error. */
  | [op: Op['Reject'], sender: string, serial: number, reply: Reply]
  /** A keyed agent that can expire has had a message. It counts as having had one until then. */
  | [op: Op['Heard'], until: number]
  /** A keyed agent has had no message for too long, and a terminate joins its mailbox. */
  | [op: Op['Expire']]
  | CommandEntry
  /** The running job's output grows. jobs.ts says what a null means. */
  | [op: Op['Emit'], step: number | null, value: Uint8Array | null, startedAt: number, seed: string]
  | StageEntry
  /**
   * The running turn has nothing to do but wait, so no leader need run it until it is woken. With null
   * it waits for another agent's job, which takes a running turn.
   */
  | [op: Op['Park'], parked: Parked | null]
  /** The running turn's unfinished steps fail with CANCELLED. The outputs recall its calls. */
  | [op: Op['Cancel'], outputs: Outputs | null];

/** Where every entry and replay has its op. A plain constant, since only that narrows the type. */
export const OP = 0;
/** An Answer and a Finish both start so. A Stage has its changes and outputs in the same places. */
export const OutcomeField = { changes: 1, reply: 2, outputs: 3 } as const;
export const AnswerField = { sender: 4, ack: 5, serial: 6, sentAt: 7 } as const;
export const AcceptField = { sender: 1, ack: 2, message: 3 } as const;
export const EpochField = { epoch: 1, rollback: 2, planned: 3 } as const;
export const MigrateField = { changes: 1, version: 2, staged: 3, fields: 4 } as const;
export const AckField = { sender: 1, ack: 2 } as const;
export const SentField = { serial: 1, letter: 2 } as const;
export const BarrierField = { restamp: 1, elapsedMs: 2 } as const;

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
  caller?: string,
];
export const ReplayField = {
  entry: 1,
  digest: 2,
  startedAt: 3,
  seed: 4,
  handler: 5,
  args: 6,
} as const;

export function changesOf(entry: Entry): Uint8Array | null {
  switch (entry[OP]) {
    case Op.Answer:
    case Op.Finish:
      return entry[OutcomeField.changes];
    case Op.Migrate:
      return entry[MigrateField.changes];
    default:
      return null;
  }
}

export function outputsOf(entry: Entry): Outputs | null {
  const ends = entry[OP] === Op.Answer || entry[OP] === Op.Finish || entry[OP] === Op.Stage;
  return ends ? entry[OutcomeField.outputs] : null;
}

/** Whether the committed state changes with the entry in a way that `changesOf` does not tell. */
export function restages(entry: Entry): boolean {
  if (entry[OP] === Op.Stage) return entry[OutcomeField.changes] !== null;
  if (entry[OP] === Op.Migrate) return Boolean(entry[MigrateField.staged]);
  return outputsOf(entry)?.staged === true;
}

export function isStart(message: Message): boolean {
  return message[Msg.kind] === CONTROL && message[Msg.handler] === 'start';
}

export function subjectOf(message: Message): string {
  return message[Msg.handler].slice(SUBJECT.length);
}

export function sizeOfMessage(message: Message): number {
  const extras = message[Msg.extras];
  let size = message[Msg.args].length;
  if (!extras) return size;
  size += extras.caller?.length ?? 0;
  for (const name of extras.chain ?? []) size += name.length + 1;
  for (const [field, text] of Object.entries(extras.trace ?? {}))
    size += field.length + text.length;
  return size;
}

export function sizeOfReply(reply: Reply): number {
  return reply === null ? 0 : Array.isArray(reply) ? errorOf(reply).length : reply.length;
}

export function isFailure(reply: Reply): reply is [Uint8Array] {
  return Array.isArray(reply);
}

export function errorOf(failure: [error: Uint8Array]): Uint8Array {
  return failure[0];
}

/** Notes that a leader vanished while the message was on its way. */
export function interrupt(message: Message): void {
  const extras = message[Msg.extras];
  message[Msg.extras] = { ...extras, interruptions: (extras?.interruptions ?? 0) + 1 };
}

/** One vanished leader is bad luck. After two, the message itself may be the cause. */
export function isSuspect(message: Message): boolean {
  return (message[Msg.extras]?.interruptions ?? 0) >= 2;
}
