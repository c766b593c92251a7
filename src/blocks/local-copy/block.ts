import type { DarxError } from '../../api.js';
import type { Replica } from './local-copy.js';
import { toView, type Address, type View } from '../common/view.js';

/**
 * What a tree, a queue and a registry share: a group of members, each with a local copy.
 *
 * Reads come from the copy, and may be a moment behind other members' writes. A write resolves once
 * it is committed and the copy shows it. If the cluster is out of reach it fails as a call does, with
 * an `outcome`. After `close()`, reads and writes fail with CLOSED.
 */
export abstract class Block {
  /** @internal */
  protected abstract readonly replica: Replica;

  /** The name that it was opened with. */
  get name(): string {
    return this.replica.group.name;
  }

  /** The agent behind it, for `darx.findTask`. */
  get agentName(): string {
    return this.replica.group.task.name;
  }

  /** This member. It changes when the member was excluded, and joins again by itself. */
  get address(): Address {
    return this.replica.address;
  }

  /** The latest view that this member has seen. */
  get view(): View {
    return toView(this.replica.state.view);
  }

  /** Those who have the block open, oldest first. */
  get members(): readonly Address[] {
    return this.view.members;
  }

  /** Resolves once it is closed: with the reason if it closed by itself, as when its agent is gone. */
  get closed(): Promise<DarxError | undefined> {
    return this.replica.closed;
  }

  /** Resolves once the copy shows every write that any member had finished before this call. */
  sync(): Promise<void> {
    return this.replica.sync();
  }

  /** Leaves the group. Writes that are under way still finish. It never rejects. */
  close(): Promise<void> {
    return this.replica.close();
  }
}
