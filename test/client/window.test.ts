import { expect } from 'chai';
import fc from 'fast-check';
import { Window } from '../../src/client/window.js';

const itemOf = (serial) => ({
  message: [serial, 0, 0, 0, new Uint8Array(serial % 7)],
  inFlight: false,
});

describe('the window of unanswered messages', () => {
  it('holds what a plain list would, in whatever order answers come', () => {
    const agrees = (answers) => {
      const window = new Window();
      const list = [];
      for (const [serial, answer] of answers.entries()) {
        list.push(itemOf(serial));
        window.add(list.at(-1));
        if (answer === null) continue;
        const [item] = list.splice(answer % list.length, 1);
        expect(window.find(item.message[0])).to.equal(item);
        window.remove(item);
        window.remove(item);
        expect(window.find(item.message[0])).to.equal(undefined);
        expect(window.first).to.equal(list[0]);
      }
      expect(window.all()).to.have.ordered.members(list);
      const bytes = list.reduce((sum, { message }) => sum + message[4].length, 0);
      expect(window).to.include({ size: list.length, bytes });
      window.clear();
      expect(window).to.include({ size: 0, bytes: 0, first: undefined });
    };
    const answers = fc.array(fc.option(fc.nat(), { freq: 20 }), { maxLength: 600, size: 'max' });
    fc.assert(fc.property(answers, agrees), { seed: 1, numRuns: 40 });
  });
});
