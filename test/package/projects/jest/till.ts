import { TaskShell } from 'darx';

export class Till extends TaskShell {
  state = { sums: new Map<string, number>() };

  async add(item: string): Promise<Map<string, number>> {
    await this.ctx.effect('pay', async () => {});
    return this.state.sums.set(item, 1);
  }
}
