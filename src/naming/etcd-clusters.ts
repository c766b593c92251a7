/**
 * Which etcd cluster each listed member belongs to. Members of different clusters would each
 * arbitrate alone, and give one agent two leaders. A restore gives all members a new cluster id, so
 * a server may change clusters, but only along with most of its members.
 */
import { DarxError } from '../base/errors.js';
import { type Address, formatAddress } from '../transport/address.js';

export class EtcdClusters {
  /** The id of the cluster that this server uses, once it has used one. */
  ours: string | undefined;
  /** What each member said last. */
  private readonly ids = new Map<Address, string>();

  constructor(private readonly members: Address[]) {}

  /** The members that are not known to be of our cluster. */
  get unproven(): Address[] {
    return this.members.filter((member) => !this.ours || this.ids.get(member) !== this.ours);
  }

  /** Returns whether it is news that this member is of another cluster than ours. */
  note(member: Address, id: string): boolean {
    const known = this.ids.get(member) === id;
    this.ids.set(member, id);
    return !known && id !== (this.ours ?? id);
  }

  /** Why the cluster with this id must not be used, if so. */
  objectionTo(id: string): DarxError | undefined {
    const agreeing = [...this.ids.values()].filter((other) => other === id).length;
    const differing = this.ids.size - agreeing;
    const half = this.members.length / 2;
    if (!this.ours) return differing > 0 ? new DarxError('CONFLICT', this.describe()) : undefined;
    // A running server waits until etcd is mended. Its fully replicated groups serve meanwhile.
    const usable = id === this.ours ? differing < half : agreeing > half;
    return usable ? undefined : new DarxError('UNAVAILABLE', this.describe());
  }

  describe(): string {
    const each = [...this.ids].map(([member, id]) => `${formatAddress(member)} is of ${id}`);
    const ours = this.ours ? `, and this server has used ${this.ours}` : '';
    return (
      `The members of etcd are of different clusters: ${each.join(', ')}${ours}. ` +
      'List the members of one cluster only. An etcd that once started alone stays alone until its data folder is emptied.'
    );
  }
}
