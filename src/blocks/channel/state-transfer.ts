// The two ends of a state transfer. The joiner gathers the whole state before its receiver sees any
// of it, so a provider that dies halfway leaves nothing to undo.
import { Writable } from 'node:stream';
import { finished } from 'node:stream/promises';
import { DarxError, decodeError, encodeError } from '../../api.js';
import type { ChannelAgent, ChannelEvent, StateChunk } from './channel-agent.js';
import { BLOCK_LIMITS, PATIENT_MS } from '../common/limits.js';
import type { Group } from '../common/membership.js';
import type { Address } from '../common/view.js';
import { Condition, timerFor } from '../common/waiting.js';

export interface FetchedState {
  /** The state covers the multicasts before this serial. */
  serial: number;
  chunks: Uint8Array[];
}

export class StateTransfer {
  private readonly changed = new Condition();
  private failure: DarxError | undefined;
  /** The latest request for this member's own state, and the serial of the latest offer. */
  private request: { id: number; provider: Address | undefined } | undefined;
  private offeredAt = 0;
  /** For each joiner that this member provides for, when it last took a chunk. */
  private readonly takenAt = new Map<Address, number>();

  constructor(
    private readonly group: Group<ChannelAgent>,
    private readonly address: Address,
  ) {}

  /** Whether this member owes a joiner its state. */
  get providing(): boolean {
    return this.takenAt.size > 0;
  }

  follow(event: ChannelEvent, serial: number): void {
    const { address, takenAt } = this;
    if (event.kind === 'view') {
      for (const gone of event.view.left) takenAt.delete(gone);
    } else if (event.kind === 'state-request') {
      if (event.joiner === address) this.request = { id: serial, provider: event.provider };
      if (event.provider === address) takenAt.set(event.joiner, 0);
    } else if (event.kind === 'state-offered' && event.joiner === address) {
      this.offeredAt = serial;
    } else if (event.kind === 'state-taken' && takenAt.has(event.joiner)) {
      takenAt.set(event.joiner, serial);
    } else return;
    this.changed.notify();
  }

  stop(error: DarxError): void {
    this.failure ??= error;
    this.takenAt.clear();
    this.changed.notify();
  }

  /** Resolves with nothing if no member can provide a state. */
  async fetch(timeoutMs: number): Promise<FetchedState | undefined> {
    const { task, label } = this.group;
    let state: FetchedState = { serial: 0, chunks: [] };
    let bytes = 0;
    for (let seen = 0; ;) {
      await this.news(seen, timeoutMs);
      const { id, provider } = this.request!;
      if (provider === undefined) return undefined;
      seen = this.offeredAt;
      const chunk = await task.call.takeState(this.address, id);
      if (!chunk) continue;
      if ('error' in chunk) throw decodeError(chunk.error);
      if (id !== state.serial) [state, bytes] = [{ serial: id, chunks: [] }, 0];
      if (chunk.bytes.length > 0) state.chunks.push(chunk.bytes);
      if ((bytes += chunk.bytes.length) > BLOCK_LIMITS.stateBytes) {
        throw new DarxError(
          'TOO_LARGE',
          `Cannot join the ${label}: the state of ${provider} is over ${BLOCK_LIMITS.stateBytes} bytes. Keep it elsewhere, and transfer a reference.`,
        );
      }
      if (chunk.last) return state;
    }
  }

  /** Rejects only if the agent cannot be told. What `getState` throws goes to the joiner. */
  async provide(joiner: Address, id: number, getState: (output: Writable) => unknown) {
    if (!this.takenAt.has(joiner)) return;
    let gathered: Buffer[] = [];
    let bytes = 0;
    let sending = Promise.resolve();
    const flush = async (last: boolean): Promise<void> => {
      const all = Buffer.concat(gathered);
      [gathered, bytes] = [[], 0];
      let start = 0;
      do {
        const piece = all.subarray(start, (start += BLOCK_LIMITS.stateChunkBytes));
        await this.offer(joiner, id, { bytes: piece, last: last && start >= all.length });
      } while (start < all.length);
    };
    const output = new Writable({
      write(chunk: Buffer, _encoding, done) {
        // A copy, since the writer may use its buffer again once it is called back.
        gathered.push(Buffer.from(chunk));
        if ((bytes += chunk.length) < BLOCK_LIMITS.stateChunkBytes) return done();
        (sending = flush(false)).then(() => done(), done);
      },
    });
    try {
      const write = async (): Promise<void> => {
        await getState(output);
        if (!output.writableEnded) output.end();
      };
      await Promise.all([finished(output), write()]);
      await flush(true);
    } catch (error) {
      output.destroy();
      await sending;
      await this.offer(joiner, id, { error: encodeError(error) });
    } finally {
      this.takenAt.delete(joiner);
    }
  }

  /** Once the joiner is gone the rest is thrown away, so that `getState` runs to its end. */
  private async offer(joiner: Address, id: number, chunk: StateChunk): Promise<void> {
    if (!this.takenAt.has(joiner)) return;
    const { call } = this.group.task.with({ timeoutMs: PATIENT_MS });
    const { wanted, serial } = await call.offerState(this.address, joiner, id, chunk);
    if (!wanted) this.takenAt.delete(joiner);
    if ('error' in chunk || chunk.last) return;
    await this.changed.until(() => (this.takenAt.get(joiner) ?? Infinity) > serial);
  }

  private async news(seen: number, timeoutMs: number): Promise<void> {
    const { darx, label } = this.group;
    const timer = timerFor(darx.clock, timeoutMs, () => {
      const message = `Cannot join the ${label}: no state came from ${this.request?.provider ?? 'it'} for ${timeoutMs} ms. See whether that receiver is stuck, or raise stateTimeoutMs.`;
      this.stop(new DarxError('TIMEOUT', message));
    });
    const unprovided = (): boolean => !!this.request && this.request.provider === undefined;
    await this.changed.until(() => !!this.failure || this.offeredAt > seen || unprovided());
    timer?.cancel();
    if (this.failure) throw this.failure;
  }
}
