/** Accounts pay each other by sends and by calls. Money is conserved only if each arrives once. */
import assert from 'node:assert/strict';
import { TaskShell, type DeadLetter } from 'darx';
import { reach } from './casting.js';
import { fateOf, unlessForgotten, type Scene, type Stage } from './stage.js';

const OPENING_BALANCE = 100;

export class Account extends TaskShell {
  static override type = 'Account';
  state = {
    balance: OPENING_BALANCE,
    /** How many payments went to, and came from, each other account. */
    paid: {} as Record<string, number>,
    received: {} as Record<string, number>,
    outOfOrder: [] as string[],
    /** What it has paid by calls that ended with an unknown outcome. */
    inDoubt: 0,
  };

  /** The receiver passes the money on along the rest of the route. */
  pay([to, ...rest]: string[], amount: number): void {
    if (!to || amount > this.state.balance) return;
    const serial = this.#debit(to, amount);
    void reach<Account>(this.ctx, to).send.credit(this.ctx.name, serial, amount, rest);
  }

  async payAndWait(to: string, amount: number): Promise<void> {
    if (amount > this.state.balance) return;
    const serial = this.#debit(to, amount);
    const call = reach<Account>(this.ctx, to).call.credit(
      this.ctx.name,
      serial,
      amount,
      [],
      'call',
    );
    if (await call.catch(unlessForgotten)) this.state.inDoubt += amount;
  }

  credit(from: string, serial: number, amount: number, route: string[], way = 'send'): void {
    const key = `${from} ${way}`;
    if (serial <= (this.state.received[key] ?? 0)) this.state.outOfOrder.push(`${key} ${serial}`);
    this.state.received[key] = serial;
    this.state.balance += amount;
    this.pay(route, amount);
  }

  #debit(to: string, amount: number): number {
    this.state.balance -= amount;
    return (this.state.paid[to] = (this.state.paid[to] ?? 0) + 1);
  }
}

export async function bankScene(stage: Stage): Promise<Scene> {
  const { dice } = stage;
  const nameOf = stage.cast(Account);
  const names = Array.from({ length: dice.pick([3, 3, 4, 5, 20]) }, (_, i) =>
    nameOf(`account-${i}`),
  );
  const accounts = await Promise.all(names.map((name) => stage.launch(Account, name)));
  const transfer = (): Promise<unknown> => {
    const [a, b, ...others] = dice.shuffled(names) as [string, string];
    const amount = dice.between(1, 30);
    const of = (name: string) => reach<Account>(stage.anyClient(), name);
    // Calls go one way only, or two accounts could wait for each other.
    if (a < b && dice.chance(0.6)) return fateOf(of(a).call.payAndWait(b, amount));
    const route = [b, ...others.slice(0, dice.between(0, 2))];
    return fateOf(of(a)[dice.pick(['call', 'send'] as const)].pay(route, amount));
  };
  return {
    agents: names,
    play() {
      for (let actors = 3; actors > 0; actors--) stage.repeat(700, transfer);
    },
    async verify() {
      const states = await Promise.all(accounts.map((account) => account.readState()));
      const letters = await Promise.all(accounts.map((account) => account.deadLetters()));
      const excused = ({ error }: DeadLetter) => stage.forgetful && error.code === 'SENDER_EXPIRED';
      assert.deepEqual(
        letters.flat().filter((letter) => !excused(letter)),
        [],
        'payments became dead letters',
      );
      assert.deepEqual(
        states.flatMap(({ outOfOrder }) => outOfOrder),
        [],
        'payments came twice or out of order',
      );
      const sum = (amounts: number[]): number => amounts.reduce((a, b) => a + b, 0);
      const missing = names.length * OPENING_BALANCE - sum(states.map(({ balance }) => balance));
      const inDoubt = sum([
        ...states.map((state) => state.inDoubt),
        ...letters.flat().map(({ args }) => args[2] as number),
      ]);
      assert.ok(stage.forgetful || inDoubt === 0, 'an account was forgotten for no reason');
      assert.ok(missing >= 0 && missing <= inDoubt, `the accounts are ${missing} short`);
    },
  };
}
