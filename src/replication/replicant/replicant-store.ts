/**
 * One replicant on disk, in a space named after its group. This is a stored format.
 *
 *     meta        the packed {@link Meta}
 *     view        the packed [revision, view], as last seen
 *
 * agent-store.ts and shard-store.ts add the state machine.
 */
import type { AgentServices, Agent } from '../../agent/agent.js';
import type { StateMachine } from '../../agent/state-machine.js';
import { pack } from '../../base/pack.js';
import type { Store } from '../../storage/store.js';
import type { DarxMessage } from '../strategy/replicant-info.js';
import { encodeView } from '../view/view-format.js';
import type { View } from '../view/view.js';

export interface Meta {
  name: string;
  type: string;
  rid: string;
  /** Feeds of older epochs are refused. */
  promised: number;
  /** Of an agent. */
  snapshot: [generation: number, chunks: number] | null;
  /** Of a shard. */
  table?: string;
}

/** Takes a snapshot in. The old copy stays as it is until `finish`. */
export interface ChunkSink {
  add(chunk: Uint8Array): void;
  finish(): StateMachine;
  abandon(): void;
}

export abstract class ReplicantStore {
  constructor(
    protected readonly services: AgentServices,
    protected readonly store: Store,
    protected readonly space: string,
    readonly meta: Meta,
  ) {}

  /** Builds the state machine from the space's other rows, if it is whole. Throws if they do not add up. */
  abstract load(rows: Map<string, Uint8Array>): StateMachine | undefined;

  /** `machine` has applied exactly the entries up to the batch's last. */
  abstract append(batch: DarxMessage, machine: StateMachine): void;

  /** `built` is the agent that the chunks were made of, if that is at hand. */
  abstract receive(old: StateMachine | undefined, built?: Agent): ChunkSink;

  saveMeta(): void {
    if (this.store.durable) this.store.put(this.space, 'meta', pack(this.meta));
  }

  saveView(view: View): void {
    if (!this.store.durable) return;
    this.store.put(this.space, 'view', pack([view.revision, encodeView(view)]));
  }

  erase(): void {
    this.store.remove(this.space, 'view');
    this.store.remove(this.space, 'meta');
  }
}
