import { expect } from 'chai';
import fc from 'fast-check';
import { applyPatch, digestOf, type Patch } from '../../src/browser/patch.js';
import { diff, patchToJson } from '../../src/gateway/diff.js';
import { fromTaggedJson, toTaggedJson } from '../../src/mapping/tagged-json.js';

const textOf = (value: unknown) => JSON.stringify(toTaggedJson(value));
const sent = (value: unknown) => fromTaggedJson(JSON.parse(textOf(value)), 'a value');

/** Takes a page from one value to the next, and returns what went over the wire. */
function move(old: unknown, next: unknown): string {
  const patch = diff(old, next);
  const held = applyPatch(undefined, sent(['set', old]) as Patch);
  const moved = patch
    ? applyPatch(held, fromTaggedJson(JSON.parse(patchToJson(patch)), 'a patch') as Patch)
    : held;
  // The text also shows the order of keys.
  expect(textOf(moved)).to.equal(textOf(next));
  expect(textOf(held)).to.equal(textOf(old));
  expect(digestOf(moved)).to.equal(digestOf(next));
  return patch ? patchToJson(patch) : '';
}

describe('the changes of a mirror', () => {
  it('lead from any value to any other, and are none between equal ones', () => {
    // Few leaves and keys, so that two values have much in common.
    const long = 'long enough to be appended to';
    const leaf = fc.constantFrom<unknown>(
      ...[0, -0, 1, NaN, 1n, 'a', long, `${long}!`, null, undefined, new Date(1), Uint8Array.of(1)],
    );
    const key = fc.constantFrom('a', 'b', '1', '0', '$darx', '__proto__');
    const { value } = fc.letrec((tie) => {
      const list = fc.array(tie('value'), { maxLength: 4 });
      const pairs = (keys) => fc.array(fc.tuple(keys, tie('value')), { maxLength: 4 });
      const containers = [
        list,
        list.map((items) => new Set(items)),
        pairs(key).map(Object.fromEntries),
        pairs(tie('value')).map((all) => new Map(all)),
      ];
      return { value: fc.oneof({ maxDepth: 3 }, leaf, ...containers) };
    });
    const wrappers = [
      (all) => all,
      (all) => new Set(all),
      (all) => new Map(all.map((one, i) => [one, all[i + 1]])),
    ];
    const lists = fc
      .array(value, { maxLength: 6 })
      .chain((pool) => fc.tuple(fc.shuffledSubarray(pool), fc.shuffledSubarray(pool)));
    fc.assert(
      fc.property(lists, fc.constantFrom(...wrappers), ([old, next], wrap) => {
        move(wrap(old), wrap(next));
        move(wrap(old), sent(wrap(next)));
        expect(move(wrap(old), sent(wrap(old)))).to.equal('');
      }),
      { numRuns: 300 },
    );
  });

  it('keep apart objects that are alike in a Set', () => {
    move(new Set([{}]), new Set([{}, {}, 1]));
  });

  it('are small for the usual edits of a large value', () => {
    const rows = Array.from({ length: 200 }, (_, id) => ({ id, text: `row ${id}`.repeat(9) }));
    const row = { id: -1, text: 'new' };
    const edits = [
      [...rows, row],
      [row, ...rows],
      [...rows.slice(1), row],
      rows.toSpliced(100, 1),
      rows.toSpliced(100, 0, row),
      [rows[150], ...rows.toSpliced(150, 1)],
      rows.with(100, { id: 100, text: `${rows[100].text}!` }),
    ];
    const shapes = [
      (all) => all,
      (all) => new Set(all),
      (all) => new Map(all.map((one) => [one.id, one])),
      (all) => Object.fromEntries(all.map((one) => [`#${one.id}`, one])),
    ];
    for (const edit of edits) {
      for (const shape of shapes)
        expect(move(shape(rows), shape(structuredClone(edit))).length).to.be.within(1, 130);
    }
  });

  it('keep the identity of what has not changed, and freeze the rest', () => {
    const held = applyPatch(undefined, ['set', { a: [{}], b: new Map() }]) as never as {
      a: object[];
      b: Map<number, number>;
    };
    const moved = applyPatch(held, diff(held, { a: [{}, {}], b: new Map() })!) as typeof held;
    expect(moved.b).to.equal(held.b);
    expect(moved.a[0]).to.equal(held.a[0]);
    expect(moved.a[1]).to.be.frozen;
    expect(() => moved.b.set(1, 1)).to.throw(/read-only/);
  });

  it('send a value that contains itself whole, and only if it has changed', () => {
    const family = (name: string) => {
      const parent = { children: [] as object[], name };
      parent.children.push({ parent });
      return parent;
    };
    expect(move(family('a'), family('b'))).to.match(/^\["set"/);
    expect(move(family('a'), family('a'))).to.equal('');
  });
});
