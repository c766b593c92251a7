import type { Random } from '../../base/random.js';
import type { Store } from '../../storage/store.js';

/** What one machine has synced. It outlasts the processes that open it. */
export class SimulatedDisk {
  private readonly spaces = new Map<string, Map<string, Uint8Array>>();
  /** The spaces that have lost a row to a bad checksum, until they are next written to. */
  private damaged = new Set<string>();

  copy(): SimulatedDisk {
    const copy = new SimulatedDisk();
    for (const [space, rows] of this.spaces) copy.spaces.set(space, new Map(rows));
    copy.damaged = new Set(this.damaged);
    return copy;
  }

  damageRow(random: Random): void {
    const all = [...this.spaces].flatMap(([space, rows]) =>
      [...rows.keys()].map((key) => ({ space, rows, key })),
    );
    const row = all[Math.floor(random() * all.length)];
    if (row?.rows.delete(row.key)) this.damaged.add(row.space);
  }

  open(): Store {
    const { spaces, damaged } = this;
    const sorted = <T>(map: Map<string, T>) => [...map].sort(([a], [b]) => (a < b ? -1 : 1));
    return {
      durable: true,
      onFailure: undefined,
      load: () =>
        sorted(spaces).map(([space, rows]) => ({
          space,
          rows: new Map(sorted(rows)),
          damaged: damaged.has(space),
        })),
      put(space, key, value) {
        damaged.delete(space);
        const rows = spaces.get(space);
        if (rows) rows.set(key, value);
        else spaces.set(space, new Map([[key, value]]));
      },
      remove(space, key) {
        damaged.delete(space);
        spaces.get(space)?.delete(key);
        if (spaces.get(space)?.size === 0) spaces.delete(space);
      },
      afterSync: (callback) => callback(),
      close: async () => {},
    };
  }
}
