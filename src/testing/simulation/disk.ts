import type { Random } from '../../base/random.js';
import type { Store } from '../../storage/store.js';

/** What one machine has synced. It outlasts the processes that open it. */
export class SimulatedDisk {
  private readonly spaces = new Map<string, Map<string, Uint8Array>>();
  /** The rows whose checksums fail, as `space/key`, until they are written again. */
  private damaged = new Set<string>();

  copy(): SimulatedDisk {
    const copy = new SimulatedDisk();
    for (const [space, rows] of this.spaces) copy.spaces.set(space, new Map(rows));
    copy.damaged = new Set(this.damaged);
    return copy;
  }

  damageRow(random: Random): void {
    const all = [...this.spaces].flatMap(([space, rows]) =>
      [...rows.keys()].map((key) => `${space}/${key}`),
    );
    const row = all[Math.floor(random() * all.length)];
    if (row) this.damaged.add(row);
  }

  open(): Store {
    const { spaces, damaged } = this;
    const sorted = <T>(map: Map<string, T>) => [...map].sort(([a], [b]) => (a < b ? -1 : 1));
    return {
      durable: true,
      onFailure: undefined,
      load: () =>
        sorted(spaces).map(([space, rows]) => {
          const sound = sorted(rows).filter(([key]) => !damaged.has(`${space}/${key}`));
          return { space, rows: new Map(sound), damaged: sound.length < rows.size };
        }),
      put(space, key, value) {
        if (damaged.size > 0) damaged.delete(`${space}/${key}`);
        const rows = spaces.get(space);
        if (rows) rows.set(key, value);
        else spaces.set(space, new Map([[key, value]]));
      },
      remove(space, key) {
        const rows = spaces.get(space);
        if (rows?.delete(key) && rows.size === 0) spaces.delete(space);
      },
      afterSync: (callback) => callback(),
      close: async () => {},
    };
  }
}
