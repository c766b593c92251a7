import { readFileSync, renameSync, writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { TaskShell } from 'darx';

export { Rows } from './rows-agent.js';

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

/** A state of about 200 bytes, of which a write replaces 64. */
export class Profile extends Register {
  state = { writes: 0, value: '', about: '.'.repeat(110) };
}

export class Talker extends Register {
  static readers = ['read'];
  static sleepAfterMs = 500;

  read() {
    return this.state.value;
  }

  /** Each chunk is the time of its emitting, on the machine's monotonic clock. */
  talk(count, everyMs) {
    return this.ctx.effect('talk', async ({ emit }) => {
      const began = performance.now();
      for (let i = 1; i <= count; i++) {
        await sleep(Math.max(0, began + i * everyMs - performance.now()));
        emit(Number(process.hrtime.bigint()) / 1e6);
      }
    });
  }

  wait() {
    return this.ctx.waitFor('go', { timeoutMs: 86_400_000 });
  }
}

/** Keeps its latest 100 lines. Each has the time of its turn, on the machine's monotonic clock. */
export class Room extends TaskShell {
  state = { lines: [] };

  say(text) {
    const { lines } = this.state;
    if (lines.push({ at: Number(process.hrtime.bigint()) / 1e6, text }) > 100) lines.shift();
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

// The gauge. It is no agent, since a collection can silence a server for long enough to lose its leaders.
process.on('SIGUSR2', () => {
  const { user, system } = process.cpuUsage();
  if (readFileSync('gauge', 'utf8') === 'liveBytes') {
    globalThis.gc();
    globalThis.gc();
  }
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  const reading = { cpuMs: (user + system) / 1000, liveBytes: heapUsed + arrayBuffers };
  writeFileSync(`${process.pid}.new`, JSON.stringify(reading));
  renameSync(`${process.pid}.new`, `${process.pid}.json`);
});
