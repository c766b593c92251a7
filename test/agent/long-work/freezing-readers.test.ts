import { expect } from 'chai';
import { enableMapSet, produce } from 'immer';
import { TaskShell } from 'darx';
import { outside, storiesOf } from '../story.js';

enableMapSet();

class Shelf extends TaskShell {
  static override readers = ['preview'];
  state = { books: [{ lent: 0 }], tags: new Set(['old']) };

  preview() {
    return produce(this.state, ({ books }) => void books.push({ lent: -1 })).books;
  }

  async lend() {
    const [book] = this.state.books;
    book.lent++;
    await this.ctx.effect('stamp', () => outside.seen.push('stamping') && outside.saw('read'));
    book.lent++;
    this.state.tags.add('new');
  }
}

describe('a reader that freezes what it reads', () => {
  storiesOf(Shelf)('works between turns and beside one, and hinders none', async ({ start }) => {
    const shelf = await start(Shelf, 'shelf');
    const preview = async (lent: number) =>
      expect(await shelf.call.preview()).to.deep.equal([{ lent }, { lent: -1 }]);
    await preview(0);
    await preview(0);
    const lending = shelf.call.lend();
    await outside.saw('stamping');
    await preview(0);
    outside.seen.push('read');
    await lending;
    await preview(2);
    expect((await shelf.readState()).tags).to.include('new');
  });
});
