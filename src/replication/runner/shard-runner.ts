/** Runs the keyed agents of a shard: starts, wakes and ends them. Each has an executor of its own. */
import { Agent } from '../../agent/agent.js';
import { keyedOptionsOf, type KeyedOptions } from '../../agent/api/keyed-options.js';
import type { ReplicantRole } from '../../agent/api/task-shell.js';
import type { TaskType } from '../../agent/api/task-type.js';
import type { Hold } from '../../agent/executor/executor.js';
import { Msg, Op, changesOf, type Message } from '../../agent/ledger/entry.js';
import { copyAdmission } from '../../agent/room.js';
import { buildAgent } from '../../agent/shard/key-record.js';
import { ShardOp, type DueAt } from '../../agent/shard/shard-entry.js';
import type { Shard } from '../../agent/shard/shard.js';
import { latestSentAt, noSenders, tombstone, type Senders } from '../../agent/shard/tombstone.js';
import { repeatedOutcome } from '../../agent/turn/dispatch.js';
import { hasCode, invariant, messageOf } from '../../base/assert.js';
import { encodeValue } from '../../base/codec.js';
import { DarxError } from '../../base/errors.js';
import { nearlyFull } from '../../base/heap-room.js';
import { randomId } from '../../base/random.js';
import { Semaphore } from '../../base/semaphore.js';
import type { GroupServices } from '../group-services.js';
import { sameStrategy, shardGoalOf } from '../view/view.js';
import { ClockLag } from './clock-lag.js';
import { DueScanner } from './due-scanner.js';
import { KeyedActivation, STUCK_MS, type ActivationHome } from './keyed-activation.js';
import { Promotions } from './promotions.js';
import type { GroupLog, Runner } from './runner.js';

/** Why a key has no agent to reach here and now. */
export type Miss =
  | { kind: 'absent' }
  /** It has a group of its own, or this server cannot tell yet. */
  | { kind: 'elsewhere' }
  /** The message may be a retry, for an agent that has ended and been forgotten. */
  | { kind: 'expired'; watermark: number }
  | { kind: 'blocked'; reason: string }
  | { kind: 'failed'; error: DarxError };

/** A `terminate({ force: true })`. */
interface Force {
  sender: string;
  message: Message;
}

const ABSENT: Miss = { kind: 'absent' };
const ELSEWHERE: Miss = { kind: 'elsewhere' };
const WORK_LOOKED_AT = 64;
const NO_ROOM_RETRY_MS = 5000;
/** A smaller agent wakes on a full server too, where others go to sleep for it. */
const ALWAYS_WOKEN_BYTES = 4096;
const NO_INPUT = encodeValue([undefined], 'no input');

export class ShardRunner implements Runner, ActivationHome {
  readonly suspects = new Semaphore(1);
  readonly unreplayed = new Set<string>();
  readonly expireAfterMs: number;
  readonly promotions: Promotions;
  readonly scanner: DueScanner;
  readonly clockLag: ClockLag;
  private onHold: Hold | undefined;
  private readonly awake = new Map<string, KeyedActivation>();
  private readonly type: TaskType;
  private readonly options: KeyedOptions;
  /** On the monotonic clock. */
  private readonly ledSince: number;
  sendsDueBy: number;

  constructor(
    readonly services: GroupServices,
    readonly leader: GroupLog,
    readonly shard: Shard,
  ) {
    invariant(shard.type, 'only a server with the code leads');
    this.type = shard.type;
    this.ledSince = leader.scope.monotonic();
    // The leader before may just have put one to sleep.
    this.sendsDueBy = leader.epoch > 1 ? leader.scope.now() + STUCK_MS : 0;
    this.options = keyedOptionsOf(shard.type);
    this.expireAfterMs = this.options.expireAfterMs;
    this.clockLag = new ClockLag(services, leader, shard, (key, time) => this.hasten(key, time));
    const now = (): number => {
      this.clockLag.look();
      return leader.scope.now();
    };
    this.scanner = new DueScanner(services, leader, shard.rows, (key) => this.attend(key), now);
    this.promotions = new Promotions(services, leader, shard, this);
  }

  /** Whether an agent that is not awake has messages, sends or a promotion to see to. */
  get hasWorkAsleep(): boolean {
    const due = this.shard.rows.due('', WORK_LOOKED_AT);
    return due.some(({ dueAt, key }) => dueAt <= this.sendsDueBy && !this.awake.has(key));
  }

  get held(): boolean {
    return this.onHold !== undefined;
  }

  get busy(): boolean {
    for (const { executor } of this.awake.values()) if (executor.busy) return true;
    return false;
  }

  get worksOutside(): boolean {
    return this.busy || (this.awake.size > 0 && this.type.hooks.has('onRoleChange'));
  }

  /**
   * The agent to which a message goes. That may be a tombstone, which knows a retry for one.
   * `holdsTurn` says that another agent's turn waits for the message.
   */
  receiverOf(
    key: string,
    sender: string,
    message: Message,
    holdsTurn: boolean,
  ): KeyedActivation | Miss {
    const verb = message[Msg.extras]?.verb;
    const found = this.find(key, holdsTurn, verb === 'force' ? { sender, message } : undefined);
    if (found instanceof KeyedActivation) {
      if (!found.gone || verb === 'read' || verb === 'cancel') return found;
      if (!isNew(found.agent, sender, message)) return found;
      if (repeatedOutcome(found.agent, message)) return found;
    } else if (found.kind !== 'absent') return found;
    else {
      const { watermark } = this.shard.ledger.header;
      if (message[Msg.sentAt] <= watermark) return { kind: 'expired', watermark };
    }
    return this.startIf(message[Msg.extras]?.start ?? false, key);
  }

  /** The living agent of a key, for a request that is no message. */
  reach(key: string, start: boolean): KeyedActivation | Miss {
    const found = this.find(key);
    const none = found instanceof KeyedActivation ? found.gone : found.kind === 'absent';
    return none ? this.startIf(start, key) : found;
  }

  activations(): Iterable<KeyedActivation> {
    return this.awake.values();
  }

  /** Wakes nobody. */
  peek(key: string): KeyedActivation | undefined {
    return this.awake.get(key);
  }

  /** Takes the key's agent out of memory, whatever it is doing, for a change to all its rows. */
  evict(key: string): void {
    this.awake.get(key)?.stop();
    this.awake.delete(key);
  }

  /** Puts a tombstone in the place of all that the shard holds under the key. */
  bury(key: string, senders: Senders, life: string): void {
    const { callTimeoutMs, idempotencyMs, keepJobMs } = this.services.env.limits;
    // By then no client retries any more. An agent may, and is refused by the shard's watermark.
    const retriedUntil = this.leader.scope.now() + Math.max(callTimeoutMs, idempotencyMs);
    const endedAt = senders.jobs?.at(-1)?.endedAt;
    const dueAt = endedAt ? Math.max(retriedUntil, endedAt + keepJobMs) : retriedUntil;
    this.evict(key);
    this.leader.append([
      ShardOp.Image,
      key,
      'ended',
      tombstone(this.shard, senders, life),
      dueAt,
      null,
    ]);
    this.scanner.note(key, dueAt);
  }

  start(): void {
    this.followClass();
    this.scanner.scan();
  }

  hold(turns: Hold): void {
    this.onHold = turns;
    for (const { executor, pinned } of this.awake.values()) if (!pinned) executor.hold(turns);
  }

  release(): void {
    this.onHold = undefined;
    for (const { executor, pinned } of [...this.awake.values()]) if (!pinned) executor.release();
  }

  interruptEffects(): void {
    for (const { executor } of this.awake.values()) executor.interruptEffects();
  }

  notify(role: ReplicantRole): void {
    for (const { agent, gone } of this.awake.values()) if (!gone) agent.notify(role);
  }

  /** A replay that does not end holds up all the shard's agents, so one failure is enough. */
  stopReplaying(method: string): boolean {
    return !this.unreplayed.has(method) && Boolean(this.unreplayed.add(method));
  }

  stop(): void {
    this.scanner.stop();
    this.clockLag.scanner.stop();
    for (const key of this.awake.keys()) this.evict(key);
  }

  slept(key: string, dueAt: DueAt): void {
    this.awake.delete(key);
    this.scanner.note(key, dueAt);
  }

  ended(activation: KeyedActivation): void {
    // Its watchers get its last changes and events first.
    activation.afterCommit(() =>
      this.leader.scope.defer(() => {
        if (!activation.stopped)
          this.bury(activation.key, activation.agent.ledger.image(), activation.gid);
      }),
    );
  }

  outgrown(key: string): void {
    this.promotions.begin(key);
  }

  private find(key: string, holdsTurn = false, force?: Force): KeyedActivation | Miss {
    if (this.promotions.mayLackForward(key)) return ELSEWHERE;
    const known = this.awake.get(key);
    if (!known) return this.wake(key, holdsTurn, force);
    known.touch();
    return known;
  }

  private wake(key: string, holdsTurn: boolean, force: Force | undefined): KeyedActivation | Miss {
    const { services, shard } = this;
    // The turns that wait for sleepers may be what fills the memory, and then none would ever end.
    const mayWait = (): boolean => !holdsTurn || services.placement.isNearlyFull(services.id);
    if (!force && services.awake.full && mayWait()) {
      const reason = `Server ${services.id} has too many keyed agents at work to wake another. Add servers, or raise the limit awakeBytes.`;
      return { kind: 'blocked', reason };
    }
    const record = shard.rows.record(key);
    if (!record) return this.leader.stopped ? ELSEWHERE : ABSENT;
    const { status, bytes, dueAt } = record;
    const name = `${this.type.name}/${key}`;
    if (status === 'dormant' && !force) return dormant(name);
    if (status === 'moved') this.promotions.checkMoved(key);
    else if (status === 'leaving' || status === 'moving') this.promotions.begin(key);
    if (status !== 'live' && status !== 'ended' && status !== 'dormant') return ELSEWHERE;
    const admit =
      status !== 'ended' && bytes >= ALWAYS_WOKEN_BYTES
        ? copyAdmission({ services, name })
        : undefined;
    let built: ReturnType<typeof buildAgent>;
    try {
      built = buildAgent(services, this.type.name, key, record, admit);
    } catch (error) {
      if (!hasCode(error, 'LIMIT_EXCEEDED')) throw error;
      // The message may be a retry of one that was handled.
      const refusal = new DarxError('LIMIT_EXCEEDED', messageOf(error), { outcome: 'unknown' });
      return { kind: 'failed', error: refusal };
    }
    const { agent, snapshotBytes } = built;
    const forced = force && isNew(agent, force.sender, force.message);
    if (status === 'dormant') {
      if (!forced) return dormant(name);
      this.leader.append([ShardOp.Mark, key, 'live', dueAt], key.length);
    }
    const stored = { bytes, snapshotBytes, dueAt };
    const activation = new KeyedActivation(this, key, agent, stored, status === 'ended');
    if (activation.gone) return this.run(activation, true);
    const planned = agent.ledger.epoch >= shard.ledger.header.fallEpoch;
    this.catchUp(activation, planned);
    // An agent that has ended runs no more code, so it needs no migration, which may be what fails.
    if (forced) activation.append([Op.Command, ['force'], null, null, '', 0, 0, 0]);
    try {
      if (agent.ledger.phase !== 'ended' && agent.needsMigration) {
        const entry = agent.migration();
        activation.append(entry, changesOf(entry)?.length);
      }
    } catch (cause) {
      const text = `The code for ${this.type.name} failed on the state of agent "${agent.name}": ${messageOf(cause)}. Deploy mended code, or terminate the agent by force.`;
      return {
        kind: 'failed',
        error: new DarxError('MIGRATION_FAILED', text, { outcome: 'unknown' }),
      };
    }
    return this.run(activation, planned);
  }

  /** Tells an agent of the takeovers and any rollback that it has slept through. */
  private catchUp(activation: KeyedActivation, planned: boolean): void {
    const { epoch } = activation.agent.ledger;
    if (epoch === this.leader.epoch) return;
    const [rolledBackIn = 0, , time = 0, cause] = this.shard.ledger.rollback ?? [];
    const missed = cause && rolledBackIn > epoch;
    activation.enterEpoch([Op.Epoch, this.leader.epoch, missed ? [time, cause] : null, planned]);
  }

  private startIf(start: boolean, key: string): KeyedActivation | Miss {
    const { services, type, shard } = this;
    const name = `${type.name}/${key}`;
    if (this.promotions.mayBeNamed(name)) return ELSEWHERE;
    if (!start) return ABSENT;
    // Without a disk, the rows of a backup are in its heap too.
    const holders = services.store.durable
      ? [{ server: services.id }]
      : this.leader.tracker.view.members;
    const full = holders.find(({ server }) => services.placement.isNearlyFull(server));
    if (full) return { kind: 'failed', error: nearlyFull([full.server], `agent "${name}"`) };
    let agent: Agent;
    try {
      agent = Agent.create(services, name, type, NO_INPUT);
    } catch (cause) {
      const known = cause instanceof DarxError && cause.code !== 'UNAVAILABLE';
      const text = known
        ? cause.message
        : `The constructor of ${type.name} threw: ${messageOf(cause)}`;
      const code = known ? cause.code : 'LOAD_FAILED';
      return { kind: 'failed', error: new DarxError(code, text, { outcome: 'not-handled' }) };
    }
    const { ledger } = agent;
    ledger.epoch = this.leader.epoch;
    ledger.life = randomId(services.env.random);
    const former = this.awake.get(key)?.agent.ledger.image();
    ledger.inheritSenders(former ?? noSenders(shard.ledger.header.watermark));
    if (!type.hooks.has('onStart')) {
      ledger.mailbox.shift();
      ledger.phase = 'running';
    }
    this.evict(key);
    const stored = { bytes: 0, snapshotBytes: 0, dueAt: null };
    const activation = new KeyedActivation(this, key, agent, stored, false);
    activation.storeSnapshot();
    return this.run(activation, true);
  }

  private run(activation: KeyedActivation, planned: boolean): KeyedActivation | Miss {
    const { services, options } = this;
    // Reading its rows has shown this copy to be damaged.
    if (this.leader.stopped) return ELSEWHERE;
    const { key, agent, gone } = activation;
    activation.run(planned);
    if (this.onHold) activation.executor.hold(this.onHold);
    this.awake.set(key, activation);
    services.awake.add(activation, options.sleepAfterMs ?? services.env.limits.sleepAfterMs);
    if (gone) return activation;
    agent.notify('leader');
    const { mailbox, phase, criticality } = agent.ledger;
    // Not at once: the message that starts it must be there to hear if `onStart` throws.
    if (mailbox.length > 0 || phase === 'ended')
      services.soon(() => activation.stopped || activation.executor.pump());
    if (criticality !== null) this.outgrown(key);
    return activation;
  }

  /** The key's due time has come. */
  private attend(key: string): void {
    const { shard, leader, services } = this;
    const head = shard.rows.head(key);
    if (head?.status === 'moved') return this.promotions.review(key);
    if (head?.status === 'ended') {
      const ledger = shard.build(key)?.ledger;
      if (!ledger || (head.dueAt ?? Infinity) > leader.scope.now()) return;
      this.evict(key);
      const sentAt = latestSentAt(ledger.image());
      // The watermark refuses retries to all new keys. So it must stay far behind this clock, whatever
      // a sender's says, and after an outage the sends that were under way get here first.
      const { callTimeoutMs, unavailableMs } = services.env.limits;
      const now = leader.scope.now();
      const graceMs = this.ledSince + unavailableMs - leader.scope.monotonic();
      const dueAt = Math.ceil(Math.max(sentAt + callTimeoutMs, now + graceMs));
      if (dueAt <= now) return leader.append([ShardOp.Remove, key, sentAt], key.length);
      leader.append([ShardOp.Mark, key, 'ended', dueAt], key.length);
      return this.scanner.note(key, dueAt);
    }
    const found = head && !this.awake.has(key) ? this.find(key) : undefined;
    if (!found || found instanceof KeyedActivation) return;
    const again = (): void => this.scanner.note(key, shard.rows.head(key)?.dueAt ?? null);
    if (found.kind === 'blocked') again();
    if (found.kind !== 'failed') return;
    services.env.log.error(found.error.message);
    if (found.error.code === 'LIMIT_EXCEEDED') leader.scope.after(NO_ROOM_RETRY_MS, again);
  }

  /** The key's due time has come by a clock that is ahead of this server's. */
  private hasten(key: string, time: number): void {
    const found = this.shard.rows.head(key)?.status === 'live' ? this.find(key) : undefined;
    if (found instanceof KeyedActivation) found.executor.fireDueBy(time);
  }

  /** Aims at the policy that the class has today, unless an operator has set one by hand. */
  private followClass(): void {
    const { reconfiguration } = this.leader;
    const { goal } = reconfiguration;
    const wanted = shardGoalOf(this.options.policy);
    const same =
      wanted.replicas === goal.replicas &&
      wanted.minInSync === goal.minInSync &&
      sameStrategy(wanted.strategy, goal.strategy);
    if (same || goal.change !== '') return;
    const refusal = this.services.placement.refusalOf(this.type.name, wanted);
    if (refusal)
      this.services.env.log.warn(`${this.shard.name} keeps its policy. ${refusal.message}`);
    else reconfiguration.aimAt(wanted);
  }
}

function isNew({ ledger }: Agent, sender: string, [serial, sentAt]: Message): boolean {
  return ledger.replyCacheOf(sender).classify(sender, serial, sentAt) === 'new';
}

function dormant(name: string): Miss {
  const reason = `Agent "${name}" waits for the rest of its restore. If that was cut short, repeat it.`;
  return { kind: 'blocked', reason };
}
