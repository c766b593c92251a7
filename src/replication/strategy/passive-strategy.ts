import { BUILT_IN, type StrategySpec } from '../../agent/api/strategy-spec.js';
import { checkKeys, checkNumber } from '../../base/check.js';
import type { Timer } from '../../base/clock.js';
import type { DarxMessage, TaskShellHandle } from './replicant-info.js';
import { ReplicationStrategy, leastHeld } from './strategy.js';

/**
 * Backups get each turn's changes and run no code. A commit waits for all of them.
 *
 * With `updateEveryMs` they get the changes at that interval and no commit waits, so a takeover by
 * one of them loses what came since, and `status().rollback` says so.
 */
export class PassiveReplicationStrategy extends ReplicationStrategy {
  /** @internal */
  static override readonly [BUILT_IN] = true;
  readonly type = 'passive';
  protected readonly form = 'changes';
  protected readonly pessimism: number;
  private unsent: DarxMessage | undefined;
  private updater: Timer | undefined;

  constructor(options: { updateEveryMs?: number | undefined } = {}) {
    const { updateEveryMs: ms } = checkKeys('Strategy options', options, ['updateEveryMs']);
    super(ms === undefined ? ms : checkNumber('updateEveryMs', ms, 1));
    this.pessimism = ms === undefined ? 1 : 0;
  }

  override deliverAsyncMessage(message: DarxMessage): void {
    // A suspended agent changes little, and its backups should not wait to learn that it is.
    if (this.updateEveryMs === undefined || this.suspended) return this.spread(message);
    this.spread(message, 'joiner');
    this.unsent = message;
    this.updater ??= this.clock.after(this.updateEveryMs, () => this.update());
  }

  safeIndex(_voters?: readonly TaskShellHandle[]): number {
    return this.updateEveryMs === undefined ? leastHeld(this.backups) : Infinity;
  }

  canRecoverFrom(fenced: readonly StrategySpec[]): boolean {
    return this.updateEveryMs === undefined && fenced.some(({ type }) => type === this.type);
  }

  override suspend(): void {
    super.suspend();
    this.update();
  }

  /** What is unsent goes now, or a group that changes often would never update its backups. */
  override stop(): void {
    this.update();
    super.stop();
  }

  private update(): void {
    this.updater?.cancel();
    if (this.unsent) this.spread(this.unsent);
    this.updater = this.unsent = undefined;
  }
}
