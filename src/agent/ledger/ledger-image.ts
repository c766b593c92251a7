/** What a ledger consists of. This is a stored format. */
import type {
  StoredDeadLetter,
  OutboxItem,
  Parked,
  Reply,
  RollbackNote,
  TimerSpec,
} from './entry.js';
import type { Labels } from '../api/keys.js';
import type { JobRecord } from './jobs.js';
import type { MailboxItemImage } from './mailbox.js';
import type { ReplyCacheImage } from './reply-cache.js';

/** What a turn with calls or effects has done so far, from which it can be resumed. */
export interface TurnRecord {
  startedAt: number;
  seed: string;
  steps: [label: string, serial: number, sentAt: number][];
  /** In the order in which the handler got them. */
  results: [step: number, now: number, reply: Reply][];
  stage?: Stage;
  /** Set while the turn has nothing to do but wait. */
  parked?: Parked | null;
  /** Whether a cancel has yet to reach the handler. */
  interrupted?: boolean;
  /** The unfinished steps before this one are cancelled. */
  cancelledBelow?: number;
}

/**
 * What a turn's waits have made final. The state itself stays as the turn found it, so that the
 * handler can be run again from its start.
 */
export interface Stage {
  /** Where the latest stage ended: how many results the handler had had, and how many steps it had made. */
  round: number;
  steps: number;
  /** All since the turn began. Null if no stage has changed the state. */
  changes: Uint8Array | null;
  /** The timers that it has cancelled. */
  readonly cancels: number[];
  /** As they were when the turn began. */
  readonly lastTimer: number;
  readonly lastEvent: number;
}

export type KeptSignal = [name: string, value: Uint8Array];

export const StepField = { label: 0, serial: 1, sentAt: 2 } as const;

/** The ledger's plain fields. */
export interface LedgerHeader {
  epoch: number;
  index: number;
  /** The `static version` of the code that the state belongs to. */
  version: number;
  /** The keys that the class's initial state has had in this agent's life. Release 1 keeps none. */
  fields: readonly string[] | null;
  phase: 'starting' | 'running' | 'ended';
  /** What `onStart` threw. */
  startError: Uint8Array | null;
  suspended: boolean;
  criticality: number | null;
  rollback: [epoch: number, index: number, ...RollbackNote] | null;
  record: TurnRecord | null;
  lastSerial: number;
  lastTimer: number;
  lastEvent: number;
  lastLetter: number;
  /** The earlier incarnations of a restored agent, oldest first, each with the last serial that it used. */
  forebears: [gid: string, lastSerial: number][] | null;
  /** Tells this incarnation of a keyed agent from any other, in its shard and after a promotion. */
  life: string | null;
  labels: Labels | null;
  /** The time from which `expireAfterMs` counts, or 0. */
  heardUntil: number;
}

/** The ledger within a snapshot. */
export interface LedgerImage extends LedgerHeader {
  mailbox: MailboxItemImage[];
  clients: ReplyCacheImage;
  agents: ReplyCacheImage;
  outbox: OutboxItem[];
  timers: [number, TimerSpec][];
  events: [number, Uint8Array][];
  letters: [number, StoredDeadLetter][];
  keys: [string, KeyedReply][];
  /** This and the rest are left out while there are none. */
  digests?: DigestsImage;
  jobs?: JobRecord[];
  signals?: KeptSignal[];
  forced?: true;
}

/** What tells a repeated message from a new one, and answers it. It outlives a keyed agent. */
export type Senders = Pick<LedgerImage, 'clients' | 'agents'> &
  Partial<Pick<LedgerImage, 'jobs' | 'keys' | 'digests'>>;

/** Digests of idempotency keys that grow old together. */
export interface Generation {
  size: number;
  ageMs: number;
  /** The turn by which all messages that came in its time have left the mailbox. */
  lastTurn: number;
}

export type DigestsImage = [records: Uint8Array, generations: Generation[], turns: number];

export type KeyedReply = [fingerprint: number, reply: Reply];
export const KeyedField = { fingerprint: 0, reply: 1 } as const;

/** What a field is if the image leaves it out. Never written to. */
export const BLANK_IMAGE: LedgerImage = {
  epoch: 0,
  index: 0,
  version: 1,
  fields: null,
  phase: 'running',
  startError: null,
  suspended: false,
  criticality: null,
  rollback: null,
  record: null,
  lastSerial: 0,
  lastTimer: 0,
  lastEvent: 0,
  lastLetter: 0,
  forebears: null,
  life: null,
  labels: null,
  heardUntil: 0,
  mailbox: [],
  clients: [0, []],
  agents: [0, []],
  outbox: [],
  timers: [],
  events: [],
  letters: [],
  keys: [],
};

/** Leaves out what is blank, which is most of a small agent's ledger. Release 1 cannot read that. */
export function sparse(image: LedgerImage): Partial<LedgerImage> {
  const kept: Record<string, unknown> = {};
  for (const field in image) {
    const value = image[field as keyof LedgerImage];
    const blank =
      Array.isArray(value) && field !== 'fields'
        ? value.length === 0
        : value === BLANK_IMAGE[field as keyof LedgerImage];
    if (!blank) kept[field] = value;
  }
  return kept;
}

export function copyHeader<Target extends object>(
  from: LedgerHeader,
  target: Target,
): Target & LedgerHeader {
  const to = target as Target & LedgerHeader;
  to.epoch = from.epoch;
  to.index = from.index;
  to.version = from.version;
  to.fields = from.fields;
  to.phase = from.phase;
  to.startError = from.startError;
  to.suspended = from.suspended;
  to.criticality = from.criticality;
  to.rollback = from.rollback;
  to.record = from.record;
  to.lastSerial = from.lastSerial;
  to.lastTimer = from.lastTimer;
  to.lastEvent = from.lastEvent;
  to.lastLetter = from.lastLetter;
  to.forebears = from.forebears;
  to.life = from.life;
  to.labels = from.labels;
  to.heardUntil = from.heardUntil;
  return to;
}
