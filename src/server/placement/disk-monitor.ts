import type { Env } from '../../base/env.js';
import type { Store } from '../../storage/store.js';

/** It counts looks and not time, so that a pause of the whole process is not blamed on the disk. */
const LOOKS = 10;

/** Notices a disk that has left a write unsynced for `lagMs`. It writes nothing of its own. */
export class DiskMonitor {
  hung = false;
  /** How often it has found the same write unsynced, if it waits for one. */
  private looks: number | undefined;
  private readonly waiters = new Set<(synced: boolean) => void>();

  constructor(
    private readonly env: Env,
    private readonly store: Store,
    private readonly changed: (hung: boolean) => void,
  ) {
    if (store.durable) this.look();
  }

  /** Resolves once all earlier writes are synced, or with false once the disk hangs. */
  synced(): Promise<boolean> {
    return new Promise((resolve) => {
      if (this.hung) return resolve(false);
      this.waiters.add(resolve);
      this.store.afterSync(() => {
        this.waiters.delete(resolve);
        resolve(true);
      });
    });
  }

  private readonly look = (): void => {
    if (this.looks === undefined) {
      this.looks = 0;
      this.store.afterSync(() => {
        this.looks = undefined;
        this.set(false);
      });
    } else if (++this.looks >= LOOKS) this.set(true);
    this.env.clock.after(this.env.limits.lagMs / LOOKS, this.look);
  };

  private set(hung: boolean): void {
    if (hung === this.hung) return;
    this.hung = hung;
    if (hung) for (const resolve of this.waiters) resolve(false);
    this.changed(hung);
  }
}
