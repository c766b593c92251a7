import { expect } from 'chai';
import { shardName } from '../../src/agent/shard/shard-name.js';
import type { Env } from '../../src/base/env.js';
import { silentLog } from '../../src/base/logger.js';
import { Metrics } from '../../src/server/metrics.js';

describe("a server's log of events", () => {
  it('tells once a second of what happens to all shards alike, and hides nothing else', () => {
    const lines = { info: [] as string[], warn: [] as string[], debug: [] as string[] };
    const log = { ...silentLog };
    for (const level of ['info', 'warn', 'debug'] as const) {
      log[level] = (line) => lines[level].push(line);
    }
    let now = 0;
    const clock = { now: () => now, monotonic: () => now };
    const metrics = new Metrics({ log, clock } as Env, 's1', 'run', () => []);

    for (const from of [0, 1, 2]) {
      metrics.note('takeover', shardName('Cart', from), `shard ${from}`);
      metrics.note('takeover', `named-${from}`, `named ${from}`);
      metrics.note('divergence', shardName('Cart', from), `diverged ${from}`);
    }
    now = 1000;
    metrics.note('takeover', shardName('Cart', 3), 'shard 3');

    expect(lines).to.deep.equal({
      info: [
        'shard 0',
        'named 0',
        'Further takeover events of shards in this second are logged only at the level debug.',
        'named 1',
        'named 2',
        'shard 3',
      ],
      warn: ['diverged 0', 'diverged 1', 'diverged 2'],
      debug: ['shard 1', 'shard 2'],
    });
    expect(metrics.stats({ leaders: 0, replicants: 0 }).events).to.have.length(10);
  });
});
