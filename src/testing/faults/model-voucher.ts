import type { Env } from '../../base/env.js';
import type { Identity, Voucher } from '../../base/voucher.js';
import { Vouching, pulseMs } from '../../membership/vouching.js';
import type { Network } from '../../transport/network.js';
import type { Sandbox } from './sandbox.js';

/** The voucher of a server in a sandbox. Its thread is a second sandbox, which is never busy. */
export class ModelVoucher implements Voucher {
  blockedMs = 0;
  readonly debugged = false;
  private readonly env: Env;
  private readonly network: Network;
  private vouching: Vouching | undefined;

  constructor(
    private readonly sandbox: Sandbox,
    env: Env,
    network: Network,
  ) {
    const thread = sandbox.newThread();
    this.env = { ...env, clock: thread.clock };
    this.network = thread.network(network);
  }

  start(identity: Identity): void {
    this.vouching = new Vouching(this.env, this.network, identity);
    this.sandbox.onBusy = (spell) => this.watch(spell, 0, 1.5 * pulseMs(this.env.limits));
  }

  meet(id: string, address: string, run: string): void {
    this.vouching!.meet(id, address, run);
  }

  forget(id: string): void {
    this.vouching!.forget(id);
  }

  enter(): void {}
  leave(): void {}

  close(): void {
    this.vouching?.close();
  }

  private watch(spell: object, spellMs: number, ms: number): void {
    this.env.clock.after(ms, () => {
      if (this.sandbox.spell !== spell) return;
      this.blockedMs += ms;
      this.vouching!.vouch(spellMs + ms, false);
      this.watch(spell, spellMs + ms, pulseMs(this.env.limits));
    });
  }
}
