// Consumers wait in their own process, and ask the agent only when their copy shows an item. The
// agent thus never hands an item to a wait that is over, or to a consumer that is dead.
//
// A wait may end while its question is under way. It then stays for the answer, and an item wins
// over the timeout. If the answer takes too long, the wait fails and the item is put back.
import { DarxError, type Clock, type Timer } from '../../api.js';
import { checkOptions, checkTimeout } from '../common/checks.js';
import { abortedError } from '../common/errors.js';
import { BLOCK_LIMITS } from '../common/limits.js';
import type { WaitOptions } from '../common/options.js';
import { onAbort, timerFor } from '../common/waiting.js';

export interface Claim<Item> {
  /** Resolves once the copy shows the queue as the agent found it. */
  ask(): Promise<Item | undefined>;
  putBack(item: Item): Promise<unknown>;
}

interface Wait {
  asking: boolean;
  ask(): void;
  /** With no error, the wait has timed out. */
  stop(error?: DarxError): void;
}

export class QueueWaits {
  /** Oldest first. */
  private readonly waits = new Set<Wait>();
  private asking = 0;
  private stopped = false;

  constructor(
    private readonly clock: Clock,
    private readonly label: string,
    private readonly available: () => number,
    private readonly report: (error: unknown) => void,
  ) {}

  wait<Item>(claim: Claim<Item>, options: WaitOptions): Promise<Item | undefined> {
    checkOptions(options, ['timeoutMs', 'signal']);
    const { timeoutMs = 0, signal } = options;
    checkTimeout(timeoutMs, 'timeoutMs');
    const aborted = (): DarxError => abortedError(`The wait on the ${this.label}`, signal!);
    if (signal?.aborted) throw aborted();

    return new Promise((resolve, reject) => {
      let over: { error: DarxError | undefined } | undefined;
      let timer: Timer | undefined;
      const finish = (item: Item | undefined, error?: unknown): void => {
        this.waits.delete(wait);
        this.setAsking(wait, false);
        timer?.cancel();
        unlisten();
        if (error) reject(error);
        else resolve(item);
      };
      const answered = (item: Item | undefined): void => {
        if (!this.waits.has(wait)) {
          if (item !== undefined) claim.putBack(item).catch(this.report);
        } else if (item !== undefined) finish(item);
        else if (over) finish(undefined, over.error);
        else this.setAsking(wait, false);
        this.wake();
      };
      const wait: Wait = {
        asking: false,
        ask: () => {
          this.setAsking(wait, true);
          claim.ask().then(answered, (error: unknown) => {
            finish(undefined, error);
            this.wake();
          });
        },
        stop: (error) => {
          if (!wait.asking) return finish(undefined, error);
          if (over) return;
          over = { error };
          timer?.cancel();
          timer = this.clock.after(BLOCK_LIMITS.answerMs, () =>
            finish(undefined, error ?? this.unanswered()),
          );
        },
      };
      const unlisten = onAbort(signal, () => wait.stop(aborted()));
      this.waits.add(wait);
      // The copy may not show yet what another member has just added.
      wait.ask();
      if (timeoutMs === 0) wait.stop();
      else timer = timerFor(this.clock, timeoutMs, () => wait.stop());
    });
  }

  /** Lets one wait ask for each item that none is asking for. */
  wake(): void {
    if (this.stopped) return;
    const wanted = Math.min(this.waits.size, this.available());
    for (const wait of this.waits) {
      if (this.asking >= wanted) return;
      if (!wait.asking) wait.ask();
    }
  }

  stop(error: DarxError): void {
    this.stopped = true;
    for (const wait of this.waits) wait.stop(error);
  }

  private setAsking(wait: Wait, asking: boolean): void {
    this.asking += Number(asking) - Number(wait.asking);
    wait.asking = asking;
  }

  private unanswered(): DarxError {
    return new DarxError(
      'UNAVAILABLE',
      `The ${this.label} has not answered for ${BLOCK_LIMITS.answerMs} ms. If it gave up an item, this client puts that back once it does. Try again.`,
      { outcome: 'unknown' },
    );
  }
}
