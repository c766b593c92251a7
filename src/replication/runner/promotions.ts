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
 * have an agent, and a keyed start need not ask the name service.
 */
import { ShardOp } from '../../agent/shard/shard-entry.js';
import type { Shard } from '../../agent/shard/shard.js';
import { latestSentAt, noSenders, tombstone, type Senders } from '../../agent/shard/tombstone.js';
import { hasCode, invariant, messageOf } from '../../base/assert.js';
import { DarxError } from '../../base/errors.js';
import { randomId } from '../../base/random.js';
import { sleep } from '../../base/scope.js';
import type { GroupServices } from '../group-services.js';
import { KeyedActivation } from './keyed-activation.js';
import type { GroupLog } from './runner.js';

/** What promotions need of the shard's runner. */
interface Agents {
  readonly held: boolean;
  reach(key: string, start: boolean): KeyedActivation | { kind: string };
  evict(key: string): void;
  bury(key: string, senders: Senders, life: string): void;
}

/** A turn that takes longer is cut off, and resumed in the new group. */
const TURN_WAIT_MS = 5000;
const TURN_POLL_MS = 5;
const RETRY_MS = 1000;

export class Promotions {
  private readonly running = new Set<string>();
  /** The names about which the name service is being asked. A claim makes the answer void. */
  private readonly checking = new Map<string, { void: boolean }>();

  constructor(
    private readonly services: GroupServices,
    private readonly leader: GroupLog,
    private readonly shard: Shard,
    private readonly agents: Agents,
  ) {}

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
      // What that agent handled is not known here, so nothing that was sent until now counts as new.
      const sentAt = Math.max(leader.scope.now(), latestSentAt(ledger.image()));
      this.agents.bury(key, noSenders(sentAt), ledger.life);
    });
  }

  /** For a start by name. Returns whether the key has no agent, and then keeps it from getting one. */
  claim(key: string): boolean {
    const { shard, leader, services } = this;
    const status = shard.rows.head(key)?.status;
    const check = this.checking.get(this.nameOf(key));
    if (check) check.void = true;
    if (status === 'moved') return true;
    if (status === 'dormant') return false;
    const ledger = status && shard.build(key)?.ledger;
    if (status === 'live' && ledger?.phase === 'running') return false;
    if (status && status !== 'ended')
      throw new DarxError(
        'UNAVAILABLE',
        `Agent "${this.nameOf(key)}" is starting, ending or moving.`,
      );
    const senders = ledger?.image() ?? noSenders(shard.ledger.header.watermark);
    const chunks = tombstone(shard, senders, randomId(services.env.random));
    this.agents.evict(key);
    leader.append([ShardOp.Image, key, 'moved', chunks, null, null]);
    return true;
  }

  private nameOf(key: string): string {
    return `${this.shard.typeName}/${key}`;
  }

  private whenFree(name: string, then: () => void): void {
    const { views, ownGroups } = this.services;
    if (views.get(name) || this.checking.has(name)) return;
    const check = { void: false };
    this.checking.set(name, check);
    void ownGroups
      .isFree(name)
      .catch(() => false)
      .then((free) => {
        this.checking.delete(name);
        if (free && !check.void && !this.leader.stopped) then();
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
      const chunks = tombstone(shard, agent.ledger.image(), life);
      leader.append([ShardOp.Image, key, 'moving', chunks, 0, null]);
    } else {
      await ownGroups.activate(agent.name, life);
      leader.append([ShardOp.Mark, key, 'moved', null]);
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
    executor.hold();
    const deadline = leader.scope.monotonic() + TURN_WAIT_MS;
    while (executor.busy && !activation.stopped && leader.scope.monotonic() < deadline)
      await sleep(leader.scope, TURN_POLL_MS);
    activation.pinned = false;
    if (activation.stopped) return false;
    if (agent.ledger.phase === 'ended') {
      if (!agents.held) executor.release();
      return false;
    }
    const callers = agent.ledger.mailbox.all().flatMap((item) => item.callers ?? []);
    agents.evict(key);
    leader.append([ShardOp.Mark, key, 'leaving', 0]);
    leader.afterCommit(() => callers.forEach((caller) => caller.stopped()));
    return true;
  }
}
