import { expect } from 'chai';
import { simulate } from 'darx/testing';
import { Account } from '../../agents/bank.js';

// Chaos may by chance crash the same turn again and again, which would look like a poison message.
const limits = { poisonAttempts: 100 };

describe('the bank', () => {
  it('conserves the money of 20 accounts under chaos', () =>
    simulate({ agents: [Account], servers: 5, limits }, async (cluster) => {
      const accounts = await Promise.all(
        Array.from({ length: 20 }, (_, i) => {
          const strategy = (['passive', 'active', 'quorum'] as const)[i % 3];
          return cluster.client.startTask(Account, `account-${i}`, { strategy });
        }),
      );
      await Promise.all(accounts.map((account) => account.call.deposit(100)));
      const expected = accounts.map(() => 100);
      const below = (limit: number) => Math.floor(cluster.random() * limit);

      cluster.chaos();
      const transfers = Array.from({ length: 200 }, async () => {
        const [from, to, amount] = [below(20), below(20), 1 + below(60)];
        await cluster.sleep(below(10_000));
        // With a timeout that outlasts the chaos, every transfer is either made or refused.
        const payer = accounts[from].with({ timeoutMs: 600_000 });
        try {
          await payer.call.transfer(accounts[to].name, amount);
          expected[from] -= amount;
          expected[to] += amount;
        } catch (error) {
          expect(error).to.be.instanceOf(RangeError);
        }
      });
      await cluster.sleep(10_000);
      await cluster.heal();
      await Promise.all(transfers);
      await cluster.settled();

      const balances = await Promise.all(accounts.map((account) => account.call.balance()));
      expect(balances.reduce((sum, balance) => sum + balance)).to.equal(2000);
      expect(balances).to.deep.equal(expected);
    }));

  it('keeps a transfer to an account that is not there, until it is', () =>
    simulate({ agents: [Account] }, async (cluster) => {
      const payer = await cluster.client.startTask(Account, 'payer');
      await payer.call.deposit(100);
      expect(await payer.call.transfer('payee', 30)).to.equal(70);
      await cluster.crashLeaderOf(payer);
      const letter = await cluster.until(async () => (await payer.deadLetters())[0]);

      const payee = await cluster.client.startTask(Account, 'payee');
      await payer.resendDeadLetter(letter.id);
      await cluster.settled();
      expect(await payee.call.balance()).to.equal(30);
    }));
});
