import assert from 'node:assert/strict';
import { each, payload } from '../measure.js';

/** Agents that are reached by number. Every reply must count exactly the writes sent to its agent. */
export class Population {
  size = 0;

  /** `reach` gives an agent's handle, which is not kept, so that the client's memory is its own. */
  constructor(most, reach) {
    this.sent = new Uint32Array(most);
    this.reach = reach;
  }

  async writeTo(i) {
    const expected = ++this.sent[i];
    assert.equal(await this.reach(i).call.write(payload()), expected, `Agent ${i} miscounts.`);
  }

  /** Writes to a random agent. */
  write() {
    return this.writeTo(Math.floor(Math.random() * this.size));
  }

  /** Sends each new agent its first message. */
  async growTo(size) {
    await each(size - this.size, (i) => this.writeTo(this.size + i));
    this.size = size;
  }

  /** A subject that writes in turn to `count` agents, which are spread evenly over all. */
  inTurn(count) {
    const step = Math.floor(this.size / count);
    let next = 0;
    return { write: () => this.writeTo((next++ % count) * step) };
  }
}
