import type { Agent } from '../../agent/agent.js';
import type { Entry, Replay } from '../../agent/ledger/entry.js';
import { invariant } from '../../base/assert.js';
import { pack } from '../../base/pack.js';
import { randomId } from '../../base/random.js';
import { ReplicantStore } from './replicant-store.js';
import type { DarxMessage } from '../strategy/replicant-info.js';
import type { GroupServices } from '../group-services.js';
import { Tail } from './tail.js';
import type { Position, View } from '../view/view.js';

/** One server's data for one group, in memory and on disk, whatever its role. */
export class Replicant {
  tail: Tail;
  /** The entries that the agent has applied and that are in no batch yet. */
  private open: Entry[] = [];
  /** The same entries for active replicants, from the first that differs. */
  private inputs: (Entry | Replay)[] | undefined;

  constructor(
    private readonly services: GroupServices,
    readonly gid: string,
    readonly storage: ReplicantStore,
    /** Undefined until a first snapshot is whole. */
    public agent: Agent | undefined,
    /** The last view of its group that this replicant saw. */
    public seen: View | undefined,
  ) {
    this.tail = new Tail(this.position ?? [0, 0]);
  }

  static blank(services: GroupServices, gid: string, name: string, type: string): Replicant {
    const meta = {
      name,
      type,
      rid: randomId(services.env.random, 12),
      promised: 0,
      snapshot: null,
    };
    const storage = new ReplicantStore(services, services.store, gid, meta);
    storage.saveMeta();
    return new Replicant(services, gid, storage, undefined, undefined);
  }

  get name(): string {
    return this.storage.meta.name;
  }

  get type(): string {
    return this.storage.meta.type;
  }

  get rid(): string {
    return this.storage.meta.rid;
  }

  get promised(): number {
    return this.storage.meta.promised;
  }

  /** The agent, for code that runs only once a snapshot is whole. */
  get whole(): Agent {
    invariant(this.agent, 'only a replicant with a whole snapshot leads, feeds or takes entries');
    return this.agent;
  }

  get position(): Position | undefined {
    return this.agent && [this.agent.ledger.epoch, this.agent.ledger.index];
  }

  /** Binding once the store has synced. */
  promise(epoch: number): void {
    if (epoch <= this.promised) return;
    this.storage.meta.promised = epoch;
    this.storage.saveMeta();
  }

  see(view: View): void {
    if (view.revision !== this.seen?.revision) this.storage.saveView(view);
    this.seen = view;
  }

  synced(): Promise<void> {
    return new Promise((resolve) => this.services.store.afterSync(resolve));
  }

  /** Adds an entry that the agent has just applied to the open batch. */
  add(entry: Entry, replay?: Replay): void {
    if (replay) this.inputs ??= [...this.open];
    this.inputs?.push(replay ?? entry);
    this.open.push(entry);
  }

  /** Closes the open batch, if there is one. */
  seal(): DarxMessage | undefined {
    if (this.open.length === 0) return undefined;
    const { open, inputs } = this;
    this.open = [];
    this.inputs = undefined;
    return this.record(open.length, pack(open), inputs && pack(inputs));
  }

  /** Puts in the tail, and on disk, the last `count` entries that the agent applied. */
  record(count: number, changes: Uint8Array, inputs?: Uint8Array): DarxMessage {
    const { epoch, index } = this.whole.ledger;
    const batch = { epoch, firstIndex: index - count + 1, lastIndex: index, changes, inputs };
    this.tail.push(batch);
    this.storage.append(batch, this.whole);
    return batch;
  }

  /** Takes the agent whose chunks the archive has been given. */
  adopt(agent: Agent): void {
    this.storage.finishSnapshot(Infinity);
    this.agent = agent;
    this.tail = new Tail([agent.ledger.epoch, agent.ledger.index]);
  }

  /** Takes a new agent, and stores its snapshot. */
  found(agent: Agent, chunks: Uint8Array[]): void {
    this.storage.beginSnapshot();
    for (const chunk of chunks) this.storage.addChunk(chunk);
    this.adopt(agent);
  }
}
