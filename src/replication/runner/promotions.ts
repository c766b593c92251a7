/**
 * The keys of a shard whose agents have, or are getting, a group of their own.
 *
 * A promotion has three steps. Each is committed before the next, and a successor can repeat it.
 *
 *     leaving   The agent is frozen, and a dormant group is made from its snapshot.
 *     moving    The shard has let go of it, and the group is activated.
 *     moved     Only a forward is left.
 *
 * The group is dormant until the shard has let go. Otherwise it could run and end before that, and a
 * successor that found the agent still leaving would bring it back.
 *
 * A start by name leaves a forward too, before it takes the name. So a key and a name never both
 * have an agent, and a keyed start need not ask the name service. Only a rollback can lose a forward,
 * and then the group that has the name counts.
 */
import { ShardOp, type ShardEntry } from '../../agent/shard/shard-entry.js';
import { hashOf, owns } from '../../agent/shard/shard-name.js';
import type { Shard } from '../../agent/shard/shard.js';
import { latestSentAt, noSenders, tombstone, type Senders } from '../../agent/shard/tombstone.js';
import { hasCode, invariant, messageOf } from '../../base/assert.js';
import { DarxError } from '../../base/errors.js';
import { randomId } from '../../base/random.js';
import { sleep } from '../../base/scope.js';
import type { GroupServices } from '../group-services.js';
import type { DueScanner } from './due-scanner.js';
import { KeyedActivation } from './keyed-activation.js';
import type { GroupLog } from './runner.js';

/** What promotions need of the shard's runner. */
interface Agents {
  readonly held: boolean;
  readonly scanner: Pick<DueScanner, 'note'>;
  reach(key: string, start: boolean): KeyedActivation | { kind: string };
  evict(key: string): void;
  bury(key: string, senders: Senders, life: string): void;
}

/** A turn that takes longer is cut off, and resumed in the new group. */
const TURN_WAIT_MS = 5000;
const TURN_POLL_MS = 5;
const RETRY_MS = 1000;
/** How long a start that has reserved a name is left to finish. */
const START_WAIT_MS = 1000;
/** Nobody tells a shard that a group is gone, so it looks at each forward this often. */
const FORWARD_CHECK_MS = 86_400_000;

export class Promotions {
  private readonly running = new Set<string>();
  /** The names about which the name service is being asked. A claim makes the answer void. */
  private readonly checking = new Map<string, { void: boolean }>();

  constructor(
    private readonly services: GroupServices,
    private readonly leader: GroupLog,
    private readonly shard: Shard,
    private readonly agents: Agents,
  ) {
    if (shard.ledger.rollback) leader.afterCommit(() => this.resumeLost());
  }

  /** Promotes the key's agent, and tries for as long as this replicant leads. */
  begin(key: string): void {
    if (this.running.has(key)) return;
    this.running.add(key);
    // The caller may be in the midst of the agent's turn.
    this.leader.scope.defer(() => void this.persist(key));
  }

  /** Whether a key without an agent must be left alone, since a named agent may have its name. */
  mayBeNamed(name: string): boolean {
    const { ownGroups } = this.services;
    if (!ownGroups.knowsNamesOf(this.shard.typeName)) return true;
    if (!ownGroups.holds(name)) return false;
    this.whenFree(name, () => {});
    return true;
  }

  /** Frees the key if the agent that its forward stands for has ended. */
  checkMoved(key: string): void {
    const { shard, leader } = this;
    this.whenFree(this.nameOf(key), () => {
      const ledger =
        shard.rows.head(key)?.status === 'moved' ? shard.build(key)?.ledger : undefined;
      if (!ledger?.life) return;
      // An agent that was named or lost has left no word, so nothing sent until now counts as new.
      const sentAt = Math.max(leader.scope.now(), latestSentAt(ledger.image()));
      this.agents.bury(key, noSenders(sentAt), ledger.life);
    });
  }

  /** The forward's due time has come. Without this it would stay for good if nobody used the key again. */
  review(key: string): void {
    this.leader.append([ShardOp.Mark, key, 'moved', this.nextCheck(key)], key.length);
    this.checkMoved(key);
  }

  /** Whether a rollback may have lost the key's forward. If it has, this puts the forward back. */
  mayLackForward(key: string): boolean {
    const { shard, leader, services } = this;
    if (!shard.ledger.rollback) return false;
    const name = this.nameOf(key);
    const lacks = (): boolean => {
      const status = services.views.get(name) && (shard.rows.head(key)?.status ?? 'ended');
      return status === 'live' || status === 'ended';
    };
    if (!lacks()) return false;
    // This server may only have missed the end of that group.
    this.check(name, (free) => {
      if (free) this.agents.reach(key, false);
      if (free || !lacks()) return;
      const life = services.views.get(name)?.life ?? randomId(services.env.random);
      const chunks = tombstone(shard, noSenders(leader.scope.now()), life);
      this.letGo(key, [ShardOp.Image, key, 'moving', chunks, 0, null]);
      this.begin(key);
    });
    return true;
  }

  /**
   * For a start by name. Returns null if the key has an agent. Otherwise it keeps the key from getting
   * one, and returns what the key's earlier agents knew of their senders.
   */
  claim(key: string): Senders | null {
    const { shard, services } = this;
    const status = shard.rows.head(key)?.status;
    const check = this.checking.get(this.nameOf(key));
    if (check) check.void = true;
    if (status === 'dormant') return null;
    const ledger = status && shard.build(key)?.ledger;
    if (status === 'live' && ledger?.phase === 'running') return null;
    if (status && status !== 'ended' && status !== 'moved')
      throw new DarxError(
        'UNAVAILABLE',
        `Agent "${this.nameOf(key)}" is starting, ending or moving.`,
      );
    const senders = ledger?.image() ?? noSenders(shard.ledger.header.watermark);
    if (status !== 'moved') {
      const chunks = tombstone(shard, senders, randomId(services.env.random));
      this.letGo(key, [ShardOp.Image, key, 'moved', chunks, this.nextCheck(key), null]);
    }
    return { clients: senders.clients, agents: senders.agents };
  }

  /** The key's promoted agent is ending, and has taken no message that was sent after `sentAt`. */
  bequeath(key: string, sentAt: number): void {
    const { shard } = this;
    const { status, dueAt = null } = shard.rows.head(key) ?? {};
    if (status !== 'moving' && status !== 'moved') return;
    const ledger = shard.build(key)?.ledger;
    if (!ledger?.life) return;
    const senders = noSenders(Math.max(sentAt, latestSentAt(ledger.image())));
    const chunks = tombstone(shard, senders, ledger.life);
    this.leader.append([ShardOp.Image, key, status, chunks, dueAt, null]);
  }

  /** Finishes the promotions that a rollback has lost, whose groups no caller could reach. */
  private resumeLost(): void {
    const { range, type } = this.leader.tracker.view;
    for (const key of this.services.ownGroups.dormantKeys(type))
      if (range && owns(range, hashOf(key))) this.mayLackForward(key);
  }

  private nextCheck(key: string): number {
    const dueAt = Math.ceil(this.leader.scope.now() + FORWARD_CHECK_MS);
    this.agents.scanner.note(key, dueAt);
    return dueAt;
  }

  private nameOf(key: string): string {
    return `${this.shard.typeName}/${key}`;
  }

  private whenFree(name: string, then: () => void): void {
    if (!this.services.views.get(name)) this.check(name, (free) => free && then());
  }

  /** Asks the name service whether the name is free. It calls back only with an answer that counts. */
  private check(name: string, then: (free: boolean) => void): void {
    const { views, ownGroups } = this.services;
    if (this.checking.has(name)) return;
    const check = { void: false };
    this.checking.set(name, check);
    const ask = async (): Promise<boolean | undefined> => {
      // Asking cancels a start that is under way, so callers who keep coming would let none finish.
      const deadline = this.leader.scope.monotonic() + START_WAIT_MS;
      while (ownGroups.holds(name) && !views.get(name) && this.leader.scope.monotonic() < deadline)
        await sleep(this.leader.scope, TURN_POLL_MS);
      return check.void ? undefined : ownGroups.isFree(name);
    };
    void ask()
      .catch(() => undefined)
      .then((free) => {
        this.checking.delete(name);
        if (free !== undefined && !check.void && !this.leader.stopped) then(free);
      });
  }

  private async persist(key: string): Promise<void> {
    for (let done = false, logged = false; !done && !this.leader.stopped;) {
      try {
        done = await this.step(key);
      } catch (error) {
        if (hasCode(error, 'INTERNAL')) throw error;
        const text = `Agent "${this.nameOf(key)}" has no group of its own yet: ${messageOf(error)}`;
        if (!logged && !this.leader.stopped) this.services.env.log.warn(text);
        logged = true;
        await sleep(this.leader.scope, RETRY_MS);
      }
    }
    this.running.delete(key);
  }

  /** Resolves with whether nothing is left to do. */
  private async step(key: string): Promise<boolean> {
    const { shard, leader } = this;
    const { ownGroups } = this.services;
    const status = shard.rows.head(key)?.status;
    if (status === 'live') return !(await this.freeze(key));
    if (status !== 'leaving' && status !== 'moving') return true;
    // A leader that is deposed after this cannot bring back an agent that has ended since.
    const asOf = ownGroups.revision;
    await new Promise<void>((resolve) => leader.confirm(resolve));
    const agent = shard.build(key);
    if (!agent) return true;
    const { life } = agent.ledger;
    invariant(life, 'a keyed agent has the id of its incarnation');
    if (status === 'leaving') {
      await ownGroups.create(agent, leader.tracker.view, asOf);
      const { clients, agents } = agent.ledger.image();
      const chunks = tombstone(shard, { clients, agents }, life);
      leader.append([ShardOp.Image, key, 'moving', chunks, 0, null]);
    } else {
      await ownGroups.activate(agent.name, life);
      leader.append([ShardOp.Mark, key, 'moved', this.nextCheck(key)]);
    }
    return false;
  }

  /** Resolves with false if the agent ends first. */
  private async freeze(key: string): Promise<boolean> {
    const { leader, services, agents } = this;
    const first = agents.reach(key, false);
    if (!(first instanceof KeyedActivation))
      throw new DarxError('UNAVAILABLE', 'It cannot be woken.');
    if (first.agent.ledger.phase === 'ended') return false;
    // Without the name service it would stay frozen, where it could serve.
    if (!(await services.inTouch(this.nameOf(key))))
      throw new DarxError('UNAVAILABLE', 'The name service does not answer.');
    const activation = leader.stopped ? undefined : agents.reach(key, false);
    if (!(activation instanceof KeyedActivation) || activation.gid !== first.gid) return false;
    const { executor, agent } = activation;
    activation.pinned = true;
    executor.hold('all');
    const deadline = leader.scope.monotonic() + TURN_WAIT_MS;
    while (executor.busy && !activation.stopped && leader.scope.monotonic() < deadline)
      await sleep(leader.scope, TURN_POLL_MS);
    activation.pinned = false;
    if (activation.stopped) return false;
    if (agent.ledger.phase === 'ended') {
      if (!agents.held) executor.release();
      return false;
    }
    this.letGo(key, [ShardOp.Mark, key, 'leaving', 0]);
    return true;
  }

  /** Whoever waits here for a reply, or for a job, must look for the agent again. */
  private letGo(key: string, entry: ShardEntry): void {
    const { leader } = this;
    this.agents.evict(key);
    leader.append(entry);
    leader.afterCommit(() => leader.listeners.left(key));
  }
}
