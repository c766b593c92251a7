import { expect } from 'chai';
import { TaskShell } from 'darx';
import { KeyDigests } from '../../../src/agent/ledger/key-digests.js';
import { Ledger } from '../../../src/agent/ledger/ledger.js';
import { backUp } from '../../../src/client/backup/backup.js';
import { restore } from '../../../src/client/backup/restore.js';
import { DEFAULT_LIMITS } from '../../../src/base/limits.js';
import { pack, unpack } from '../../../src/base/pack.js';
import { failureOf, refused } from '../../support/failure.js';
import { outage, outside, storiesOf, takeOver } from '../story.js';

class Till extends TaskShell {
  state = { paid: [] };

  pay(order) {
    return this.state.paid.push(order);
  }
  forward(order) {
    this.ctx.findTask<Till>('till').with({ idempotencyKey: order }).send.pay(order);
  }
  async linger(ms) {
    await this.ctx.effect('wait', () => outside.sleep(ms));
  }
  ping() {}
}

const KEEP_MS = 30_000;
const limits = { idempotencyKeys: 2, idempotencyMs: KEEP_MS };
const story = storiesOf(Till);
const keyed = (till, idempotencyKey) => till.with({ idempotencyKey });
const paid = async (till) => (await till.readState()).paid.join('');

async function pay(till, orders) {
  for (const order of orders) await keyed(till, order).call.pay(order);
}

/** Any message lets the leader note how much time has passed. */
async function keepBusy(cluster, till, ms) {
  for (let left = ms; left > 0; left -= 2000) {
    await cluster.sleep(2000);
    await till.call.ping();
  }
}

describe('an idempotency key whose reply was dropped', () => {
  story(
    'refuses a call, takes a send as done, and still tells a conflict',
    async ({ start }) => {
      const till = await start(Till, 'till');
      await pay(till, 'abc');
      const error = await failureOf(pay(till, 'a'));
      expect(error.code).to.equal('ALREADY_HANDLED');
      expect(error.outcome).to.equal(undefined);
      await keyed(till, 'a').send.pay('a');
      await refused(keyed(till, 'a').send.pay('z'), 'IDEMPOTENCY_CONFLICT');
      expect(await keyed(till, 'b').call.pay('b')).to.equal(2);
      expect(await paid(till)).to.equal('abc');
    },
    { limits },
  );

  story(
    'is known after a takeover, and after a restart from a snapshot',
    async ({ cluster, start }) => {
      const till = await start(Till, 'till');
      await pay(till, 'abc');
      await takeOver(cluster, till);
      await refused(pay(till, 'a'), 'ALREADY_HANDLED');
      for (let i = 0; i < 100; i++) await till.call.ping();
      await outage(cluster);
      await refused(pay(till, 'a'), 'ALREADY_HANDLED');
    },
    { limits: { ...limits, compactionBytes: 1 } },
  );

  story(
    'is known to an agent that is restored from a backup',
    async ({ client, start }) => {
      const till = await start(Till, 'till');
      await pay(till, 'abc');
      const parts: Uint8Array[] = [];
      await backUp(client.router, { write: async (bytes) => void parts.push(bytes) });
      await till.terminate();
      const file = Buffer.concat(parts);
      const read = async (at, length) => file.subarray(at, at + length);
      await restore(client.router, { name: 'backup', size: file.length, read });
      await refused(pay(client.findTask('till'), 'a'), 'ALREADY_HANDLED');
    },
    { limits },
  );

  story(
    'is kept for its time whatever the clocks say, and then goes',
    async ({ cluster, start }) => {
      const till = await start(Till, 'till');
      const setClocks = (ms) => Promise.all(cluster.servers.map((id) => cluster.skewClock(id, ms)));
      await pay(till, 'abc');
      await keepBusy(cluster, till, 2000);
      await setClocks(86_400_000);
      await keepBusy(cluster, till, KEEP_MS - 4000);
      await refused(pay(till, 'a'), 'ALREADY_HANDLED');
      await setClocks(-86_400_000);
      await takeOver(cluster, till);
      await keepBusy(cluster, till, 8000);
      await pay(till, 'a');
      expect(await paid(till)).to.equal('abca');
    },
    { limits },
  );

  story(
    'outlasts a timely repeat that waits in the mailbox',
    async ({ cluster, start }) => {
      const till = await start(Till, 'till');
      await pay(till, 'abc');
      await till.send.linger(KEEP_MS + 10_000);
      await keyed(till, 'a').send.pay('a');
      for (let left = KEEP_MS + 12_000; left > 0; left -= 2000) {
        await cluster.sleep(2000);
        await till.send.ping();
      }
      await till.call.ping();
      expect(await paid(till)).to.equal('abc');
    },
    { limits },
  );

  story(
    'is not forgotten for room: clients are refused, and agents wait',
    async ({ cluster, start }) => {
      const [till, shop] = [await start(Till, 'till'), await start(Till, 'shop')];
      await pay(till, 'abcd');
      const error = await failureOf(pay(till, 'e'));
      expect(error).to.include({ code: 'LIMIT_EXCEEDED', outcome: 'not-handled' });
      await shop.call.forward('f');
      await refused(pay(till, 'a'), 'ALREADY_HANDLED');
      await pay(till, 'd');
      await till.call.pay('-');
      await cluster.sleep(KEEP_MS);
      await cluster.until(async () => (await paid(till)) === 'abcd-f');
      await pay(till, 'e');
      expect(await paid(till)).to.equal('abcd-fe');
    },
    { limits: { ...limits, idempotencyDigests: 2 } },
  );
});

describe('the digests of idempotency keys', () => {
  it('hold just the keys of their time, as they grow, shrink and are copied', () => {
    const sizes = [5, 3000, 40, 0, 900, 900, 900, 900, 1, 0, 0, 0, 7];
    let digests = new KeyDigests();
    for (const [round, size] of sizes.entries()) {
      for (let i = 0; i < size; i++) digests.add(`${round}.${i}`, 2 ** 40 + i);
      digests.age(1000, 2000, 0);
      if (round % 3 === 2) digests = new KeyDigests(unpack(pack(digests.image())));
      for (const [earlier, count] of sizes.entries()) {
        const keys = Array.from({ length: count }, (_, i) => `${earlier}.${i}`);
        const known = keys.filter((key, i) => digests.compare(key, 2 ** 40 + i) === 'same');
        expect(known).to.have.length(earlier === round || earlier === round - 1 ? count : 0);
      }
    }
  });

  it('take no room in the image of an agent that has none', () => {
    expect(new Ledger(DEFAULT_LIMITS).image()).not.to.have.property('digests');
  });
});
