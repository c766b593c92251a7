import { DarxError, decodeValue, type DarxClient } from '../../api.js';
import { Block } from '../local-copy/block.js';
import { checkKey, encode, show } from '../common/checks.js';
import type { MemberReceipt } from '../common/group-agent.js';
import { Listeners } from '../common/listeners.js';
import { openGroup, type Group } from '../common/membership.js';
import type { BlockOptions } from '../common/options.js';
import { RegistryAgent } from './registry-agent.js';
import {
  applyToRegistry,
  diffRegistries,
  masterOf,
  type RegistryChange,
  type RegistryState,
  type Service,
} from './registry-state.js';
import { Replica } from '../local-copy/local-copy.js';
import { memberNameOf, type Address } from '../common/view.js';

/** A key's replicants after a change. */
export interface ReplicantsChange<Replicant> {
  key: string;
  /** In the order of `nodes`. Empty once the last is gone. */
  replicants: Replicant[];
  nodes: Address[];
  viewId: number | undefined;
}

/** Hears of a key's changes, in the same order on every node. It is not awaited. */
export type ReplicantListener<Replicant> = (change: ReplicantsChange<Replicant>) => unknown;

/**
 * A registry in which each node, that is each member, files a value of its own under a key: a
 * service's endpoint, say. A node's entries go when it does. The node that has been under a key the
 * longest is its master.
 *
 * A node that was excluded joins again by itself and files its entries anew, at the end of each list.
 *
 * @example
 * ```ts
 * const registry = await DistributedReplicantManager.join<string>(darx, 'services');
 * await registry.add('search', 'http://10.0.0.7:8080');
 * registry.lookupReplicants('search'); // every live node's URL
 * ```
 */
export class DistributedReplicantManager<Replicant = unknown> extends Block {
  /** @internal */
  protected readonly replica: Replica<RegistryState, RegistryChange>;
  private readonly listeners = new Map<string, Listeners<ReplicantListener<Replicant>>>();
  /** This node's own replicants, which it files again whenever it rejoins. */
  private readonly own = new Map<string, Uint8Array>();

  /** Joins the registry of this name, which is created if need be, and loads it. */
  static async join<Replicant = unknown>(
    darx: DarxClient,
    name: string,
    options: BlockOptions = {},
  ): Promise<DistributedReplicantManager<Replicant>> {
    const group = await openGroup(darx, RegistryAgent, name, options);
    const registry = new DistributedReplicantManager<Replicant>(group);
    await registry.replica.open();
    return registry;
  }

  private constructor(private readonly group: Group<RegistryAgent>) {
    super();
    this.replica = new Replica(group, {
      apply: (state, event) => this.tell(applyToRegistry(state, event)),
      reloaded: (before, after) => this.tell(diffRegistries(before, after)),
      rejoining: (address) => Array.from(this.own.keys(), (key) => this.file(address, key)),
      closed: () => this.listeners.forEach((listeners) => listeners.clear()),
    });
  }

  /** Files this node's replicant under `key`. Replacing an earlier one keeps the node's place. */
  async add(key: string, replicant: Replicant): Promise<void> {
    await this.write(key, encode(replicant, `replicant ${show(key)} of the ${this.group.label}`));
  }

  /** Withdraws this node's replicant, if it has one. */
  remove(key: string): Promise<void> {
    return this.write(key, undefined);
  }

  /** This node's replicant. */
  lookupLocalReplicant(key: string): Replicant | undefined {
    const bytes = this.service(key)?.replicants.get(this.address);
    return bytes && (decodeValue(bytes) as Replicant);
  }

  /** Every node's replicant, in the order of `lookupReplicantsNodes`. */
  lookupReplicants(key: string): Replicant[] {
    const values = this.service(key)?.replicants.values() ?? [];
    return Array.from(values, (bytes) => decodeValue(bytes) as Replicant);
  }

  /** The nodes that have a replicant, master first, in the same order on every node. */
  lookupReplicantsNodes(key: string): Address[] {
    return [...(this.service(key)?.replicants.keys() ?? [])];
  }

  /** The `memberName` of each of those nodes. */
  lookupReplicantsNodeNames(key: string): string[] {
    return this.lookupReplicantsNodes(key).map(memberNameOf);
  }

  /** The keys that have a replicant. */
  getAllServices(): string[] {
    return [...this.replica.state.services.keys()];
  }

  /** A number that grows whenever the key's list of nodes changes, and is the same on every node. */
  getReplicantsViewId(key: string): number | undefined {
    return this.service(key)?.viewId;
  }

  /**
   * Whether this node is first under `key`, as far as it knows. One that was paused or cut off may
   * already have been replaced, so guard what a master does with `fencingToken`.
   */
  isMasterReplica(key: string): boolean {
    return masterOf(this.service(key)) === this.address;
  }

  /**
   * This node's token while it is the master of `key`. Each later master has a greater one. Send it
   * with every write, to a resource that refuses a token below the greatest that it has seen.
   */
  fencingToken(key: string): number | undefined {
    return this.isMasterReplica(key) ? this.service(key)!.token : undefined;
  }

  /** @returns a function that removes the listener */
  addListener(key: string, listener: ReplicantListener<Replicant>): () => void {
    this.replica.assertOpen();
    checkKey(key);
    const listeners = this.listeners.get(key) ?? new Listeners(this.group.report);
    listeners.add(listener, 'function');
    this.listeners.set(key, listeners);
    return () => this.removeListener(key, listener);
  }

  /** It is told nothing of `key` from now on. */
  removeListener(key: string, listener: ReplicantListener<Replicant>): void {
    const listeners = this.listeners.get(key);
    listeners?.delete(listener);
    if (listeners?.size === 0) this.listeners.delete(key);
  }

  private service(key: string): Service | undefined {
    const { services } = this.replica.state;
    checkKey(key);
    return services.get(key);
  }

  private async write(key: string, value: Uint8Array | undefined): Promise<void> {
    this.replica.assertOpen();
    checkKey(key);
    const before = this.own.get(key);
    this.want(key, value);
    const { address } = this;
    try {
      if ((await this.replica.shown(this.file(address, key))).member) return;
    } catch (error) {
      // Otherwise the next rejoin would make a write that was reported as never made.
      const failed = error instanceof DarxError && error.outcome === 'not-handled';
      if (failed && this.own.get(key) === value) this.want(key, before);
      throw error;
    }
    // Joining again files all that this node wants, this write included.
    await this.replica.excluded(address);
    this.replica.assertOpen();
  }

  private want(key: string, value: Uint8Array | undefined): void {
    if (value) this.own.set(key, value);
    else this.own.delete(key);
  }

  private file(address: Address, key: string): Promise<MemberReceipt> {
    const { call } = this.group.task;
    const value = this.own.get(key);
    return value ? call.add(address, key, value) : call.remove(address, key);
  }

  private tell(keys: string[]): void {
    for (const key of keys) {
      this.listeners.get(key)?.each((listener) =>
        listener({
          key,
          replicants: this.lookupReplicants(key),
          nodes: this.lookupReplicantsNodes(key),
          viewId: this.getReplicantsViewId(key),
        }),
      );
    }
  }
}
