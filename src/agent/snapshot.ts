/**
 * A whole agent as a run of chunks, for the wire and the disk. A chunk's first byte says whether
 * the rest is a piece of the packed ledger or a chunk of the state.
 */
import { pack, unpack } from '../base/pack.js';
import { Agent, type AgentServices } from './agent.js';
import { BLANK_IMAGE, sparse, type LedgerImage } from './ledger/ledger-image.js';
import { Ledger } from './ledger/ledger.js';
import { TrackedState, type Admission } from './state/tracked-state.js';

const LEDGER = Uint8Array.of(0);
const STATE = Uint8Array.of(1);

/** The agent as it is now, however many turns run while the chunks are read. */
export class SnapshotReader {
  readonly index: number;
  private ledger: Uint8Array;
  private readonly state: ReturnType<TrackedState['snapshot']>;

  constructor(agent: Agent) {
    this.index = agent.ledger.index;
    const image = agent.ledger.image();
    this.ledger = pack(image.life === null ? image : sparse(image));
    this.state = agent.state.snapshot();
  }

  /** Undefined at the end. */
  next(maxBytes: number): Uint8Array | undefined {
    if (this.ledger.length > 0) {
      const piece = this.ledger.subarray(0, maxBytes);
      this.ledger = this.ledger.subarray(maxBytes);
      return Buffer.concat([LEDGER, piece]);
    }
    const chunk = this.state.next(maxBytes);
    return chunk && Buffer.concat([STATE, chunk]);
  }

  close(): void {
    this.state.close();
  }
}

/** The whole snapshot at once. */
export function chunksOf(agent: Agent): Uint8Array[] {
  const reader = new SnapshotReader(agent);
  const chunks: Uint8Array[] = [];
  const { chunkBytes } = agent.services.env.limits;
  for (let chunk = reader.next(chunkBytes); chunk; chunk = reader.next(chunkBytes))
    chunks.push(chunk);
  return chunks;
}

export class SnapshotBuilder {
  private readonly agent: Agent;
  private readonly pieces: Uint8Array[] = [];
  private readonly state: ReturnType<typeof TrackedState.restore>;

  constructor(services: AgentServices, name: string, type: string, admit?: Admission) {
    this.agent = new Agent(services, name, type);
    this.state = TrackedState.restore(this.agent, admit);
  }

  add(chunk: Uint8Array): void {
    if (chunk[0] === LEDGER[0]) this.pieces.push(chunk.subarray(1));
    else this.state.add(chunk.subarray(1));
  }

  finish(): Agent {
    const image = { ...BLANK_IMAGE, ...unpack<Partial<LedgerImage>>(Buffer.concat(this.pieces)) };
    this.agent.ledger = new Ledger(this.agent.services.env.limits, image);
    this.agent.state = this.state.finish();
    return this.agent;
  }
}
