import * as darx from 'darx';

export const rowsOf = (count, from = 0) =>
  Array.from({ length: count }, (_, n) => ({
    id: from + n,
    name: `row ${from + n}`,
    price: (from + n) * 1.5,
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
    const { rows } = this.state;
    for (const row of rowsOf(count, rows.length)) rows.push(row);
  }

  'a reply'() {
    return this.state.rows;
  }

  'an event'() {
    this.ctx.publish(this.state.rows);
  }

  async 'an effect result'() {
    const { rows } = this.state;
    await this.ctx.effect('rows', () => rows);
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
