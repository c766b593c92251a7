import { TaskShell } from 'darx';
import { z } from 'zod';

const cents = z.int().positive();

/**
 * A bank account, one agent each. A transfer needs no transaction: the debit and the send commit
 * together, and the send arrives exactly once, so money is always in an account or on its way to one.
 */
export class Account extends TaskShell {
  static override schemas = { deposit: [cents], withdraw: [cents], transfer: [z.string(), cents] };

  state = { balance: 0 };

  balance(): number {
    return this.state.balance;
  }

  deposit(amount: number): number {
    return (this.state.balance += amount);
  }

  withdraw(amount: number): number {
    const { balance } = this.state;
    if (amount > balance) throw new RangeError(`${this.ctx.name} has only ${balance} cents.`);
    return (this.state.balance -= amount);
  }

  /**
   * Returns what is left. If there is no account `to`, the deposit waits among this account's dead
   * letters, to be resent once there is. A call in place of the send would report that at once, but
   * two accounts that pay each other would then wait for each other.
   */
  transfer(to: string, amount: number): number {
    void this.ctx.findTask<Account>(to).send.deposit(amount);
    return this.withdraw(amount);
  }
}
