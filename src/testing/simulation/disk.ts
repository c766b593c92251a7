import type { Random } from '../../base/random.js';
import { between, firstRows, type SortedRows, sortedRows } from '../../storage/sorted-rows.js';
import type { Store } from '../../storage/store.js';
import { checkKey, checkTableName, tableDamaged } from '../../storage/table.js';

/** Stands for a row of a table that fails its checksum. */
const DAMAGED = new Uint8Array();
/** So few that a crash often finds a table half dropped. */
const DROPPED_ROWS_PER_COMMIT = 4;

/** What one machine has synced. It outlasts the processes that open it. */
export class SimulatedDisk {
  private readonly spaces = new Map<string, Map<string, Uint8Array>>();
  private readonly tables = new Map<string, SortedRows<Uint8Array>>();
  /** The spaces that have lost a row to a bad checksum, until they are next written to. */
  private damaged = new Set<string>();

  copy(): SimulatedDisk {
    const copy = new SimulatedDisk();
    for (const [space, rows] of this.spaces) copy.spaces.set(space, new Map(rows));
    for (const [name, rows] of this.tables) copy.tables.set(name, rows.clone());
    copy.damaged = new Set(this.damaged);
    return copy;
  }

  damageRow(random: Random): void {
    const ways = [
      ...[...this.spaces].flatMap(([space, rows]) =>
        [...rows.keys()].map((key) => () => rows.delete(key) && this.damaged.add(space)),
      ),
      ...[...this.tables.values()].flatMap((rows) =>
        rows.keysArray().map((key) => () => rows.set(key, DAMAGED)),
      ),
    ];
    ways[Math.floor(random() * ways.length)]?.();
  }

  open(): Store {
    const { spaces, tables, damaged } = this;
    const dropping = new Set<string>();
    const removeRow = (name: string, key: string): void => {
      tables.get(name)?.delete(key);
      if (tables.get(name)?.size === 0) tables.delete(name);
    };
    const sorted = <T>(map: Map<string, T>) => [...map].sort(([a], [b]) => (a < b ? -1 : 1));
    const store: Store = {
      durable: true,
      onFailure: undefined,
      onDamage: undefined,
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
      table(name) {
        checkTableName(name);
        const checked = (value: Uint8Array | undefined) => {
          if (value !== DAMAGED) return value;
          store.onDamage?.(name);
          throw tableDamaged(name, 'the simulated disk');
        };
        return {
          get: (key) => checked(tables.get(name)?.get(key)),
          put(key, value) {
            checkKey(key);
            if (!tables.has(name)) tables.set(name, sortedRows());
            tables.get(name)!.set(key, value);
          },
          remove: (key) => removeRow(name, key),
          range(from, to, limit) {
            const rows = tables.get(name);
            return rows ? firstRows(between(rows, from, to), limit, checked) : [];
          },
        };
      },
      tables: () => [...tables.keys()].filter((name) => !dropping.has(name)).sort(),
      dropTable: (name) => void dropping.add(name),
      afterSync(callback) {
        for (const name of dropping) {
          for (let i = 0; i < DROPPED_ROWS_PER_COMMIT && tables.has(name); i++) {
            removeRow(name, tables.get(name)!.minKey()!);
          }
          if (!tables.has(name)) dropping.delete(name);
        }
        callback();
      },
      close: async () => {},
    };
    return store;
  }
}
