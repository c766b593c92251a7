import * as darx from 'darx';

const rowsOf = (count) =>
  Array.from({ length: count }, (_, id) => ({
    id,
    name: `row ${id}`,
    price: id * 1.5,
    open: true,
  }));

/** The least processor time of three runs, in ms. */
function cpuMs(work) {
  const times = [1, 2, 3].map(() => {
    const before = process.cpuUsage();
    work();
    const { user, system } = process.cpuUsage(before);
    return (user + system) / 1000;
  });
  return Math.min(...times);
}

/** Many small objects, and the ways to read them all. */
export class Rows extends darx.TaskShell {
  state = { rows: [] };

  fill(count) {
    this.state.rows = rowsOf(count);
  }

  all() {
    return this.state.rows;
  }

  time(way) {
    const { state } = this;
    const plain = way === 'structuredClone of a plain copy' && rowsOf(state.rows.length);
    const ways = {
      'a pass': () => state.rows.reduce((sum, row) => sum + row.price, 0),
      'JSON.stringify': () => JSON.stringify(state),
      snapshot: () => darx.snapshot(state),
      'structuredClone of a plain copy': () => globalThis.structuredClone(plain),
    };
    return cpuMs(ways[way]);
  }
}
