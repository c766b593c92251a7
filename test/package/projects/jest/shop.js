const { TaskShell } = require('darx');

class SoldOut extends Error {}

class Shop extends TaskShell {
  static errors = [SoldOut];
  state = { stock: new Map([['socks', 3]]), orders: [] };

  async order(item) {
    if (!this.state.stock.get(item)) throw new SoldOut(`No ${item}.`);
    const receipt = await this.ctx.effect('receipt', async () => Buffer.from(item));
    this.state.stock.set(item, this.state.stock.get(item) - 1);
    this.state.orders.push({ item, at: new Date(0) });
    return { size: receipt.length, stock: this.state.stock, orders: this.state.orders };
  }
}

module.exports = { Shop, SoldOut };
