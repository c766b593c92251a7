import { deepStrictEqual } from 'node:assert';
import { inspect } from 'node:util';
import { expect } from 'chai';
import { TrackedState } from '../../../src/agent/state/tracked-state.js';
import { DarxError } from '../../../src/base/errors.js';
import { chunksOf, owner, Pair, restored, turn } from './helpers.js';

type Fields = Record<string, unknown>;
interface Link {
  next?: Link | undefined;
  text?: string;
}

const range = (length: number) => Array.from({ length }, (_, n) => n);

const sample = () => ({
  list: [1, { n: 2 }],
  map: new Map([['k', new Set([1])]]),
  date: new Date(1234),
  bytes: Uint8Array.of(104, 105),
});

function refusal(pair: Pair<Fields>, run: (state: Fields) => unknown): string {
  try {
    pair.turn(run);
  } catch (error) {
    expect(error).to.be.instanceOf(DarxError);
    return `${(error as DarxError).code} ${(error as DarxError).message}`;
  }
  return expect.fail('The turn was accepted.');
}

describe('tracked state', () => {
  describe('as ordinary JavaScript', () => {
    it('looks like the plain value', () => {
      const { state } = new Pair(sample());
      expect(state).to.deep.equal(sample());
      expect({ ...state }).to.deep.equal(sample());
      deepStrictEqual(state.list, sample().list);
      expect(JSON.stringify(state)).to.equal(JSON.stringify(sample()));
      for (const depth of [0, 1, 2, null]) {
        expect(inspect(state, { depth })).to.equal(inspect(sample(), { depth }));
      }
      expect(state.list).to.be.instanceOf(Array);
      expect(state.map).to.be.instanceOf(Map);
      expect(new Date(state.date).getTime()).to.equal(1234);
      expect(new TextDecoder().decode(state.bytes)).to.equal('hi');
    });

    it('prints a cycle as a cycle', () => {
      const ring: Link = {};
      ring.next = ring;
      expect(inspect(new Pair(ring).state, { depth: null })).to.equal(inspect(ring));
    });

    it('knows an object again, new or old', () => {
      const pair = new Pair({ list: [{}], owners: new Map<object, number>() });
      pair.turn(({ list, owners }) => {
        const fresh = {};
        list.push(fresh);
        owners.set(fresh, 1).set(list[0]!, 0);
        expect(list.indexOf(fresh)).to.equal(1);
        expect(list.includes(list[0]!)).to.be.true;
      });
      for (const { list, owners } of [pair.state, pair.replicated]) {
        expect(list.map((each) => owners.get(each))).to.deep.equal([0, 1]);
      }
    });

    it('follows a new object through its variable for the rest of that turn, and no longer', () => {
      const pair = new Pair<Fields>({});
      const order = { items: ['tea'] };
      pair.turn((state) => {
        state.order = order;
        order.items.push('milk');
      });
      expect(pair.turn(() => order.items.push('unseen'))).to.equal(0);
      expect(pair.state).to.deep.equal({ order: { items: ['tea', 'milk'] } });
      expect(pair.replicated).to.deep.equal(pair.state);
    });

    it('takes frozen objects, and those of another state', () => {
      const other = new Pair(sample());
      const pair = new Pair({
        frozen: Object.freeze({ list: Object.freeze([1]) }),
        other: other.state,
      });
      pair.turn((state) => {
        (state.frozen.list as number[]).push(2);
        state.other.date.setTime(0);
      });
      expect(pair.replicated.frozen).to.deep.equal({ list: [1, 2] });
      expect(pair.replicated.other).to.deep.equal({ ...sample(), date: new Date(0) });
      expect(other.state).to.deep.equal(sample());
    });

    it('sees bytes change in place, by whatever means', () => {
      const pair = new Pair({ bytes: new Uint8Array(100_000) });
      const change = ({ bytes }: { bytes: Uint8Array }) => {
        bytes[0] = 1;
        bytes.subarray(4090).fill(2, 0, 10);
        bytes.set([3, 4], 99_998);
        new DataView(bytes.buffer).setUint32(50_000, 0x01020304);
      };
      expect(pair.turn(change)).to.be.below(64);
      const expected = { bytes: new Uint8Array(100_000) };
      change(expected);
      deepStrictEqual(pair.replicated, expected);
    });

    it('treats __proto__ as data', () => {
      const pair = new Pair<Fields>({});
      expect(pair.state['__proto__']).to.be.undefined;
      pair.turn((state) => (state['__proto__'] = { admin: true }));
      for (const state of [pair.state, pair.replicated]) {
        expect(Object.entries(state)).to.deep.equal([['__proto__', { admin: true }]]);
        expect(state.admin).to.be.undefined;
      }
    });

    it('has any value as its root', () => {
      const pair = new Pair<unknown>(undefined);
      for (const root of [5, 'text', new Date(1), Uint8Array.of(1), [1], undefined]) {
        pair.turn(() => (pair.leader.root = root));
        expect(pair.replicated).to.deep.equal(root);
        expect(restored(chunksOf(pair.leader.snapshot())).root).to.deep.equal(root);
      }
    });
  });

  describe('refusals', () => {
    it('asks the guard before every write, and never for applied changes', () => {
      const source = new TrackedState(owner);
      const mirror = new TrackedState({ name: 'shop', guard: () => expect.fail('read-only') });
      mirror.apply(turn(source, () => (source.root = sample()))!);
      const state = mirror.root as ReturnType<typeof sample>;
      const writes = [
        () => (mirror.root = 1),
        () => Object.assign(state, { more: 1 }),
        () => Reflect.deleteProperty(state, 'list'),
        () => Object.defineProperty(state, 'list', { value: 1 }),
        () => state.list.shift(),
        () => state.list.reverse(),
        () => (state.list.length = 0),
        () => state.map.clear(),
        () => state.map.get('k')!.add(2),
        () => state.date.setFullYear(2000),
      ];
      for (const write of writes) expect(write).to.throw('read-only');
      expect(state).to.deep.equal(sample());
    });

    it('lets no write from outside a turn in', () => {
      const pair = new Pair(sample());
      expect(() => pair.state.list.push(1)).to.throw(DarxError, 'outside a turn');
      pair.state.bytes[0] = 0;
      expect(pair.turn((state) => expect(state).to.deep.equal(sample()))).to.equal(0);
    });

    it('names the path to what cannot be stored, and is left as it was', () => {
      class Moment {}
      const pair = new Pair<Fields>({ orders: [{}, {}] });
      const order = (state: Fields) => (state.orders as Fields[])[1]!;
      expect(refusal(pair, (state) => (order(state).placed = new Moment()))).to.equal(
        'NOT_REPLICABLE Cannot store state.orders[1].placed of agent "shop": Moment is not a replicable type. Use a Date or a number.',
      );
      const getter = { get: () => 1, enumerable: true };
      const refused: [(state: Fields) => unknown, string][] = [
        [(state) => (state.m = new Map([['k', [() => 1]]])), 'state.m.get("k")[0] of'],
        [(state) => (state.o = Object.defineProperty({}, 'x', getter)), 'state.o.x of'],
        [(state) => Object.defineProperty(order(state), 'x', getter), 'state.orders[1].x of'],
        [(state) => Object.assign(state, { [Symbol('s')]: 1 }), 'state[Symbol(s)] of'],
        [(state) => Object.assign(state.orders!, { total: 1 }), 'state.orders.total of'],
        [(state) => Object.assign(state.orders!, { 1e9: 1 }), 'holes. Use a Map.'],
        [() => (pair.leader.root = Promise.resolve()), 'store state of'],
      ];
      for (const [run, text] of refused) expect(refusal(pair, run)).to.include(text);
      expect(pair.state).to.deep.equal({ orders: [{}, {}] });
    });

    it('does not mind what is out of the state again when the turn ends', () => {
      const pair = new Pair<Fields[]>([{}, {}]);
      pair.turn((jobs) => {
        jobs.shift()!.running = Promise.resolve();
        jobs[0]!.note = () => {};
        jobs[0]!.note = 'done';
      });
      expect(pair.replicated).to.deep.equal([{ note: 'done' }]);
    });

    it('refuses a new value that is nested past the limit', () => {
      const deep = range(50_000).reduce<Link>((next) => ({ next }), {});
      const text = refusal(new Pair({}), (state) => (state.deep = deep));
      expect(text).to.match(/^TOO_DEEP Cannot store state\.deep\.next.*…/);
    });

    it('refuses changes and chunks that are out of order', () => {
      const { leader } = new Pair(sample());
      const later = turn(leader, () => (leader.root as ReturnType<typeof sample>).list.pop())!;
      expect(() => new TrackedState(owner).apply(later)).to.throw(DarxError, 'this state lacks');
      const chunks = chunksOf(new Pair(sample()).leader.snapshot(), 8);
      expect(() => restored(chunks.slice(1))).to.throw(DarxError, 'out of order');
      expect(() => restored(chunks.slice(0, -1))).to.throw(DarxError, 'last chunk');
    });
  });

  describe('size', () => {
    it('writes the stored format', () => {
      const state = new TrackedState(owner);
      const hex = (bytes?: Uint8Array) => Buffer.from(bytes!).toString('hex');
      expect(hex(turn(state, () => (state.root = { n: 1 })))).to.equal(
        'c200d3000001b001c001416e01',
      );
      expect(hex(turn(state, () => ((state.root as Fields).n = 2)))).to.equal('c001416e02');
      expect(chunksOf(state.snapshot()).map(hex)).to.deep.equal([
        '00020f' + '010212802000' + 'c200b001' + 'c001416e02',
      ]);
    });

    it('sends only what changed in a large collection', () => {
      const list = range(20_000);
      const entries = list.map((n) => [n, n] as const);
      const pair = new Pair({ list, map: new Map(entries), index: Object.fromEntries(entries) });
      const edits: ((state: typeof pair.state) => unknown)[] = [
        ({ map }) => map.set(500, 0),
        ({ map }) => map.delete(7),
        ({ index }) => delete index[7],
        ({ list }) => list.push(list.shift()!),
        ({ list }) => list.unshift(list.pop()!),
        ({ list }) => [list.splice(100, 1), list.splice(19_000, 0, 1)],
        (state) => Object.assign(state, { alias: state.list }),
      ];
      for (const edit of edits) expect(pair.turn(edit)).to.be.within(1, 24);
      expect(pair.turn(({ map }) => map.set(1, 1).get(2))).to.equal(0);
      deepStrictEqual(pair.replicated, pair.leader.copy());
    });

    it('cuts large collections, strings and bytes into chunks', () => {
      const initial = {
        set: new Set(range(9000)),
        text: 'é'.repeat(9000),
        bytes: new Uint8Array(9000),
      };
      const chunks = chunksOf(new Pair(initial).leader.snapshot(), 1000);
      expect(Math.max(...chunks.map((chunk) => chunk.length))).to.be.below(2016);
      deepStrictEqual(restored(chunks).copy(), initial);
    });

    it('copies, snapshots and frees a long linked list', () => {
      const pair = new Pair<Link>({});
      for (let turns = 0; turns < 100; turns++) {
        pair.turn((state) => range(200).forEach(() => (state.next = { next: state.next })));
      }
      let length = 0;
      const copy = restored(chunksOf(pair.leader.snapshot())).copy() as Link;
      for (let link = copy.next; link; link = link.next) length++;
      expect(length).to.equal(20_000);
      pair.turn((state) => delete state.next);
      expect(pair.snapshotBytes).to.be.below(32);
    });

    it('collects cycles', () => {
      const pair = new Pair<Link>({});
      for (let turns = 0; turns < 2000; turns++) {
        const ring: Link = { text: 'x'.repeat(100) };
        pair.turn((state) => (state.next = ring.next = ring));
      }
      expect(pair.snapshotBytes).to.be.below(5000);
      expect(Buffer.concat(chunksOf(pair.backup.snapshot())).length).to.equal(pair.snapshotBytes);
    });

    it('takes back an object that left in an earlier turn', () => {
      const pair = new Pair<{ job?: { tags: string[] } }>({ job: { tags: ['a'] } });
      const held = pair.state.job!;
      pair.turn((state) => delete state.job);
      const joiner = restored(chunksOf(pair.leader.snapshot()));
      expect(pair.turn(() => held.tags.push('b'))).to.equal(0);
      joiner.apply(turn(pair.leader, () => (pair.state.job = held))!);
      joiner.apply(turn(pair.leader, () => held.tags.push('c'))!);
      expect(pair.state.job).to.equal(held);
      expect(joiner.copy()).to.deep.equal({ job: { tags: ['a', 'b', 'c'] } });
    });
  });
});
