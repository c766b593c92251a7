/** A subscriber or a mirror, on the leader. It asks for each batch, so it never slows the agent. */
import { changesOf, restages, type Entry } from '../../agent/ledger/entry.js';
import type { TrackedState } from '../../agent/state/tracked-state.js';
import { DarxError } from '../../base/errors.js';
import { unpack } from '../../base/pack.js';
import type { MirrorUpdate } from '../../client/protocol.js';
import type { LeaderListener } from '../../replication/leader/leader-listeners.js';
import type { Leader } from '../../replication/leader/leader.js';
import type { Activation } from '../../replication/runner/runner.js';
import type { Position } from '../../replication/view/view.js';
import { committing, moved } from './read-barrier.js';

const ANSWER_BYTES = 1024 * 1024;

export class Watcher implements LeaderListener {
  cursor = Infinity;
  closed = false;
  /** Whether nothing has been committed since `idle` was last asked. */
  private quiet = false;
  private waiter: { resolve(): void; reject(error: DarxError): void } | undefined;
  private snapshot:
    { reader: ReturnType<TrackedState['snapshot']>; position: Position } | undefined;

  constructor(
    private readonly leader: Leader,
    readonly activation: Activation,
  ) {
    activation.listeners.add(this);
  }

  async events(after: number): Promise<Uint8Array[]> {
    const { leader } = this;
    const { ledger, name } = this.activation.agent;
    while (ledger.lastEvent === after) await this.wait();
    const events: Uint8Array[] = [];
    for (let bytes = 0; bytes < ANSWER_BYTES;) {
      const event = ledger.events.get(after + events.length + 1);
      if (!event) break;
      bytes += event.length + 8;
      events.push(event);
    }
    // A deposed leader would find a subscriber that is ahead of it to be lost.
    await this.commit((done) =>
      events.length > 0 ? leader.afterCommit(done) : leader.confirm(done),
    );
    if (events.length > 0) return events;
    const why = after > ledger.lastEvent ? 'has not published so many' : 'no longer has the next';
    const text = `A subscriber is at event ${after}, and agent "${name}" ${why}. Read its state and subscribe anew.`;
    throw new DarxError('SUBSCRIBER_LAGGED', text);
  }

  async mirror(position: Position | null): Promise<MirrorUpdate> {
    if (this.snapshot) return this.nextChunk(false);
    const { leader } = this;
    const { tail, agent } = this.activation;
    while (position && tail.continues(position)) {
      [, this.cursor] = position;
      const update = this.changesAfter(position);
      if (update === 'anew') break;
      if (update) return update;
      await this.wait();
    }
    await this.commit((done) => {
      leader.confirm(done);
      const { ledger, committedState: state } = agent;
      this.snapshot = { reader: state.snapshot(), position: [ledger.epoch, ledger.index] };
      this.cursor = ledger.index;
    });
    return this.nextChunk(true);
  }

  committed(): void {
    this.quiet = false;
    this.waiter?.resolve();
    this.waiter = undefined;
  }

  /** Whether it waits for a commit, and none has come since the last call. */
  idle(): boolean {
    const { quiet } = this;
    this.quiet = true;
    return quiet && this.waiter !== undefined;
  }

  /** Has an idle client ask another server who leads. It keeps its place here, in case we still do. */
  redirect(): void {
    if (!this.quiet) return;
    const text = `The leader of agent "${this.activation.agent.name}" cannot reach the name service.`;
    this.waiter?.reject(new DarxError('UNAVAILABLE', text));
    this.waiter = undefined;
  }

  stopped(): void {
    this.closed = true;
    this.activation.listeners.delete(this);
    this.snapshot?.reader.close();
    this.snapshot = undefined;
    this.waiter?.reject(moved());
  }

  /** The stages of a turn are no changes to the state before them, so a mirror takes it anew. */
  private changesAfter(from: Position): MirrorUpdate | 'anew' | undefined {
    const { tail, committed } = this.activation;
    const changes: Uint8Array[] = [];
    let position = from;
    for (let bytes = 0, batch; bytes < ANSWER_BYTES; bytes += batch.changes.length) {
      const [, index] = position;
      batch = tail.after(index);
      if (!batch || batch.lastIndex > committed) break;
      for (const entry of unpack<Entry[]>(batch.changes)) {
        if (restages(entry)) return 'anew';
        const change = changesOf(entry);
        if (change) changes.push(change);
      }
      position = [batch.epoch, batch.lastIndex];
    }
    return position === from ? undefined : { kind: 'changes', changes, position };
  }

  private nextChunk(first: boolean): MirrorUpdate {
    if (!this.snapshot) throw moved();
    const { reader, position } = this.snapshot;
    const chunk = reader.next(this.activation.agent.services.env.limits.chunkBytes);
    if (chunk) return { kind: 'chunk', first, chunk };
    this.snapshot = undefined;
    return { kind: 'restored', position };
  }

  /** Waits for the next commit, however long the agent is idle. */
  private wait(): Promise<void> {
    return new Promise((resolve, reject) => {
      if (this.closed) return reject(moved());
      this.waiter = { resolve, reject };
    });
  }

  /** If the commit does not come the watcher ends, or it would hand out an unconfirmed snapshot. */
  private async commit(begin: (done: () => void) => void): Promise<void> {
    if (this.closed) throw moved();
    try {
      await committing<void>(this.leader, begin);
    } catch (error) {
      this.stopped();
      throw error;
    }
  }
}
