/** What a group needs of the server that it lives on. */
import type { EventKind } from '../base/event-kinds.js';
import type { Agent, AgentServices } from '../agent/agent.js';
import type { Counters, ReplicatedLog, AgentSender } from '../agent/executor/leader-services.js';
import type { Ledger } from '../agent/ledger/ledger.js';
import type { Pacer } from '../agent/executor/pacer.js';
import type { PeerState } from '../membership/peers.js';
import type { Store } from '../storage/store.js';
import type { Link } from '../transport/link.js';
import type { Semaphore } from '../base/semaphore.js';
import type { PolicyOwner } from './strategy/policy.js';
import type { TestHooks } from './test-hooks.js';
import type { Goal, View } from './view/view.js';

/** How a swap of a view has ended. It is lost if another swap came first. */
export type ViewSwap = { kind: 'stored'; view: View } | { kind: 'removed' } | { kind: 'lost' };

export interface Views {
  /**
   * Whether views are changing by the hundred, as after the loss of a server with many agents. What
   * is slow then is waiting its turn, and a retry or a rival would only add to the queue.
   */
  readonly churning: boolean;
  /** A server that runs release 1, if there is one. */
  readonly continuity: { readonly outdatedServer: string | undefined };
  /** The latest that this server has seen. */
  get(name: string): View | undefined;
  /**
   * Replaces a view, or removes it if `to` is null, and tries until the outcome is known. It may
   * also give up with `lost` once `wanted` is false, and then the swap may yet happen.
   */
  swap(from: View, to: View | null, wanted: () => boolean): Promise<ViewSwap>;
}

export interface Placement {
  /** The best server for one more replicant, given those that the group will have. */
  choose(view: View, having: readonly string[], not: readonly string[]): string | undefined;
  /** Whether it is up, has a working disk and the code, and is not being emptied or stopped. */
  welcomes(server: string, type: string): boolean;
  isDraining(server: string): boolean;
  isStopping(server: string): boolean;
  hasHungDisk(server: string): boolean;
  isNearlyFull(server: string): boolean;
  /** Another member whose server has said that its heap cannot take so much more. */
  memberWithoutRoom(view: View, bytes: number): string | undefined;
  zoneOf(server: string): string | undefined;
  /** Those of the users' strategies that it does not have. */
  lacks(server: string, subclasses: readonly string[]): string[];
  /** The `static version` of its code for a type, or 0. */
  versionAt(server: string, type: string): number;
  /** The error for a goal whose strategy some servers lack. */
  refusalOf(type: string, goal: Goal): Error | undefined;
  /** The one of `servers` that a group which has replicants on `having` can best do without. */
  spare(view: View, servers: readonly string[], having: readonly string[]): string | undefined;
}

/** What a shard needs of the agents that have, or are getting, a group of their own. */
export interface OwnGroups {
  /** The revision of the name service that this server has seen all of. */
  readonly revision: number;
  /** Whether this server has seen every name that was taken before the type had shards. */
  knowsNamesOf(type: string): boolean;
  /** Whether, as far as this server has seen, a group has the name or a start has reserved it. */
  holds(name: string): boolean;
  /** Asks the name service whether no group has the name. It cancels a start that is under way. */
  isFree(name: string): Promise<boolean>;
  /** The keys of a type whose groups are dormant, as far as this server has seen. */
  dormantKeys(type: string): string[];
  /** Tells its shard how recent the messages of a promoted agent were, while that is `wanted`. */
  bequeath(agent: Agent, wanted: () => boolean): Promise<void>;
  /** Makes a dormant group for a keyed agent, unless it has one, on the shard's servers if possible. */
  create(agent: Agent, shard: View, asOf: number): Promise<void>;
  /** Lets the group of that incarnation run, if it is still dormant. */
  activate(name: string, life: string): Promise<void>;
}

export interface GroupServices extends AgentServices, PolicyOwner {
  readonly store: Store;
  readonly peers: {
    state(id: string): PeerState;
    link(id: string): Link | undefined;
    readonly stuckUntil: number;
  };
  readonly views: Views;
  readonly placement: Placement;
  readonly ownGroups: OwnGroups;
  /** Bounds how many groups build new replicants at a time. */
  readonly transfers: Semaphore;
  readonly pacer: Pacer;
  readonly counters: Counters;
  readonly testHooks: TestHooks | undefined;
  /** Calls back at the end of this tick of the event loop, with all others who ask. */
  soon(callback: () => void): void;
  /** Has the group reviewed at once, if it waits for a review. */
  hurry(gid: string): void;
  note(kind: EventKind, agent: string, message: string): void;
  /** Whether the name service answers, so that this server would hear of a new view of the agent. */
  inTouch(agent: string): Promise<boolean>;
  /** A number that no other feed of this server's run has had. */
  nextFeedId(): number;
  observeCommit(ms: number): void;
  beginGrace(): () => void;
  senderFor(gid: string, ledger: Ledger, log: ReplicatedLog): AgentSender;
}
