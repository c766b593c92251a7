// Compiled against the built package and never run. Each @ts-expect-error must be an error.
import { connect, TaskShell, type RemoteTask } from 'darx';
import { DistributedQueue } from 'darx/blocks';
import { TestCluster } from 'darx/testing';

class Shop extends TaskShell {
  state = { stock: new Map<string, number>() };

  async order(item: string, amount: number): Promise<{ left: number }> {
    const other = this.ctx.findTask<Shop>('other');
    // @ts-expect-error Calls between agents are typed too.
    await other.call.order(amount, item);
    return { left: this._left(item) };
  }

  _left(item: string): number {
    return this.state.stock.get(item) ?? 0;
  }
}

export async function typedCalls(): Promise<void> {
  const darx = await connect('127.0.0.1:6789');
  const shop: RemoteTask<Shop> = await darx.startTask(Shop, 'shop');
  (await shop.call.order('socks', 2)).left satisfies number;
  (await shop.with({ timeoutMs: 500 }).send.order('socks', 2)) satisfies void;
  (await shop.mirror()).state.stock.get('socks') satisfies number | undefined;
  await DistributedQueue.open((await TestCluster.start({ agents: [Shop] })).client, 'jobs');

  // @ts-expect-error There is no such handler.
  await shop.call.odrer('socks', 2);
  // @ts-expect-error An argument has the wrong type.
  await shop.call.order('socks', 'two');
  // @ts-expect-error An argument is missing.
  await darx.findTask<Shop>('shop').send.order('socks');
  // @ts-expect-error The reply has another type.
  (await shop.call.order('socks', 2)) satisfies string;
  // @ts-expect-error A name that starts with an underscore is no handler.
  await shop.call._left('socks');
  // @ts-expect-error Nor is a hook.
  await shop.call.onStart(undefined);
  // @ts-expect-error Nor is the state.
  void shop.call.state;
  // @ts-expect-error There is no such strategy.
  await darx.startTask(Shop, 'shop', { strategy: 'eager' });
  // @ts-expect-error Only a TaskShell can be started.
  await darx.startTask(Map, 'map');
}
