import { TrackedState, type Snapshot } from '../../../src/agent/state/tracked-state.js';

export const owner = { name: 'shop', guard() {} };

/** Runs and commits one turn, and returns its changes. */
export function turn(state: TrackedState, run: () => unknown): Uint8Array | undefined {
  state.begin();
  try {
    run();
    const changes = state.prepare();
    state.commit();
    return changes;
  } finally {
    state.rollback();
  }
}

export function chunksOf(snapshot: Snapshot, maxBytes = 4096): Uint8Array[] {
  const chunks = [];
  for (let chunk; (chunk = snapshot.next(maxBytes));) chunks.push(chunk);
  return chunks;
}

export function restored(chunks: Uint8Array[]): TrackedState {
  const restoration = TrackedState.restore(owner);
  for (const chunk of chunks) restoration.add(chunk);
  return restoration.finish();
}

/** A leader, and a backup that is fed its changes. */
export class Pair<T> {
  readonly leader = new TrackedState(owner);
  readonly backup = new TrackedState(owner);

  constructor(initial: T) {
    this.turn(() => (this.leader.root = initial));
  }

  get state(): T {
    return this.leader.root as T;
  }

  get replicated(): T {
    return this.backup.copy() as T;
  }

  get snapshotBytes(): number {
    return Buffer.concat(chunksOf(this.leader.snapshot())).length;
  }

  /** Returns the size of the changes. */
  turn(run: (state: T) => unknown): number {
    const changes = turn(this.leader, () => run(this.state));
    if (changes) this.backup.apply(changes);
    return changes?.length ?? 0;
  }
}
