import { TaskShell } from 'darx';

/** The benchmark's agent. Like a put, a write replaces a 64-byte value. */
export class Register extends TaskShell {
  state = { writes: 0, value: '' };

  write(value) {
    this.state.value = value;
    return ++this.state.writes;
  }

  writes() {
    return this.state.writes;
  }
}

export class Table extends TaskShell {
  state = { writes: 0, rows: new Map() };

  fill(count, value) {
    for (let i = 0; i < count; i++) this.state.rows.set(`key ${this.state.rows.size}`, value);
  }

  write(value) {
    const { rows, writes } = this.state;
    rows.set(`key ${(writes * 7919) % rows.size}`, value);
    return ++this.state.writes;
  }

  writes() {
    return this.state.writes;
  }
}

/** Measures the process that leads it, which must run with --expose-gc. */
export class Gauge extends TaskShell {
  liveBytes() {
    globalThis.gc();
    globalThis.gc();
    const { heapUsed, arrayBuffers } = process.memoryUsage();
    return heapUsed + arrayBuffers;
  }

  cpuMs() {
    const { user, system } = process.cpuUsage();
    return (user + system) / 1000;
  }
}
