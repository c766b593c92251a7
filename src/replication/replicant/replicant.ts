import type { Agent } from '../../agent/agent.js';
import { type LogEntry, type LogReplay, type StateMachine } from '../../agent/state-machine.js';
import { invariant } from '../../base/assert.js';
import { pack } from '../../base/pack.js';
import { randomId } from '../../base/random.js';
import { openStore } from './open-store.js';
import type { ReplicantStore } from './replicant-store.js';
import type { DarxMessage } from '../strategy/replicant-info.js';
import type { GroupServices } from '../group-services.js';
import { Tail } from './tail.js';
import type { Position, View } from '../view/view.js';

/** One server's data for one group, in memory and on disk, whatever its role. */
export class Replicant {
  tail: Tail;
  /** Damage can show in the midst of an entry, which then is half applied. No batch follows that. */
  damaged = false;
  /** The entries that the state machine has applied and that are in no batch yet. */
  private open: LogEntry[] = [];
  /** The same entries for active replicants, from the first that differs. */
  private inputs: (LogEntry | LogReplay)[] | undefined;

  constructor(
    private readonly services: GroupServices,
    readonly gid: string,
    readonly storage: ReplicantStore,
    /** Undefined until a first snapshot is whole. */
    public machine: StateMachine | undefined,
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
    const storage = openStore(services, services.store, gid, meta);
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

  /** The state machine, for code that runs only once a snapshot is whole. */
  get whole(): StateMachine {
    invariant(this.machine, 'only a replicant with a whole snapshot leads, feeds or takes entries');
    return this.machine;
  }

  get position(): Position | undefined {
    return this.machine && [this.machine.ledger.epoch, this.machine.ledger.index];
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

  /** Adds an entry that the state machine has just applied to the open batch. */
  add(entry: LogEntry, replay?: LogReplay): void {
    if (replay) this.inputs ??= [...this.open];
    this.inputs?.push(replay ?? entry);
    this.open.push(entry);
  }

  /** Closes the open batch, if there is one. */
  seal(): DarxMessage | undefined {
    if (this.open.length === 0 || this.damaged) return undefined;
    const { open, inputs } = this;
    this.open = [];
    this.inputs = undefined;
    return this.record(open.length, pack(open), inputs && pack(inputs));
  }

  /** Puts in the tail, and on disk, the last `count` entries that the state machine applied. */
  record(count: number, changes: Uint8Array, inputs?: Uint8Array): DarxMessage {
    const { epoch, index } = this.whole.ledger;
    const batch = { epoch, firstIndex: index - count + 1, lastIndex: index, changes, inputs };
    this.tail.push(batch);
    this.storage.append(batch, this.whole);
    return batch;
  }

  /** Takes the state machine that its store has just finished from a snapshot. */
  adopt(machine: StateMachine): void {
    this.machine = machine;
    this.tail = new Tail([machine.ledger.epoch, machine.ledger.index]);
  }

  /** Takes the first snapshot of a new group. Its first leader may have the agent at hand. */
  install(chunks: Uint8Array[], built?: Agent): void {
    const sink = this.storage.receive(undefined, built);
    for (const chunk of chunks) sink.add(chunk);
    this.adopt(sink.finish());
  }
}
