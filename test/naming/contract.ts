/** What every name service promises. Each back end's test file runs it. */
import { expect } from 'chai';
import { RECORD_BYTES } from '../../src/naming/calls.js';
import type { NameService } from '../../src/naming/name-service.js';
import { refused } from '../support/failure.js';
import { until } from '../support/until.js';
import { bytes, Copy, text } from './helpers.js';

/** `connect` opens one more client of a service that is empty at the start of each test. */
export function nameServiceContract(connect: () => Promise<NameService>): void {
  let opened: NameService[] = [];
  let names: NameService;
  const open = async (): Promise<NameService> => {
    const client = await connect();
    opened.push(client);
    return client;
  };
  const create = async (key: string, value: string): Promise<number> =>
    (await names.swap(key, 0, bytes(value))).record!.revision;

  beforeEach(async () => (names = await open()));
  afterEach(async () => {
    await Promise.all(opened.map((client) => client.close()));
    opened = [];
  });

  it('creates, replaces and removes a key at the expected revision', async () => {
    expect(await names.get('k')).to.equal(undefined);
    const first = await create('k', 'one');
    const second = await names.swap('k', first, bytes('two'));
    expect(second.swapped).to.equal(true);
    expect(second.record!.revision).to.be.above(first);
    const read = (await (await open()).get('k'))!;
    expect([read.key, text(read.value), read.revision]).to.eql([
      'k',
      'two',
      second.record!.revision,
    ]);
    const removal = await names.swap('k', read.revision, undefined);
    expect(removal).to.eql({ swapped: true, record: undefined });
    expect(await names.get('k')).to.equal(undefined);
  });

  it('answers a swap at another revision with what the key holds', async () => {
    const revision = await create('k', 'one');
    for (const [expected, value] of [
      [0, bytes('x')],
      [revision + 1, undefined],
    ] as const) {
      const { swapped, record } = await names.swap('k', expected, value);
      expect([swapped, text(record!.value), record!.revision]).to.eql([false, 'one', revision]);
    }
    expect(await names.swap('absent', revision, bytes('x'))).to.eql({
      swapped: false,
      record: undefined,
    });
    expect(await names.swap('absent', 0, undefined)).to.eql({ swapped: true, record: undefined });
  });

  it('gives a key that comes back a new revision', async () => {
    const first = await create('k', 'one');
    await names.swap('k', first, undefined);
    expect(await create('k', 'one')).to.be.above(first);
    expect((await names.swap('k', first, bytes('stale'))).swapped).to.equal(false);
  });

  it('lets exactly one of many racing swaps win, also within one batch', async () => {
    const clients = [names, await open(), await open()];
    const results = await Promise.all(
      Array.from({ length: 30 }, (_, i) => clients[i % 3]!.swap('k', 0, bytes(`racer ${i}`))),
    );
    expect(results.filter((result) => result.swapped)).to.have.length(1);
    const winner = `racer ${results.findIndex((result) => result.swapped)}`;
    for (const { record } of results) expect(text(record!.value)).to.equal(winner);
  });

  it('keeps any Unicode key apart, and an empty value', async () => {
    const keys = [
      '',
      '/',
      'a',
      'a/',
      'a\0',
      '__proto__',
      '\ufeffa',
      'é',
      'e\u0301',
      '🦆'.repeat(99),
    ];
    await Promise.all(keys.map((key) => create(key, key)));
    for (const key of keys) expect(text((await names.get(key))!.value)).to.equal(key);
    const copy = await Copy.of(names);
    expect([...copy.records.keys()]).to.have.members(keys);
    for (const key of keys) expect(copy.text(key)).to.equal(key);
  });

  it('refuses a bad call, and serves the others of its batch', async () => {
    const [good] = await Promise.all([
      names.swap('k', 0, bytes('fine')),
      refused(names.get('\ud800'), 'INVALID_ARGUMENT'),
      refused(names.swap('k', -1, undefined), 'INVALID_ARGUMENT'),
      refused(names.swap('k', 0, new Uint8Array(RECORD_BYTES)), 'TOO_LARGE'),
    ]);
    expect(good.swapped).to.equal(true);
  });

  it('holds many records of the largest size', async () => {
    const keys = [...'abcdefghij'];
    const value = Buffer.alloc(RECORD_BYTES - 1, 7);
    await Promise.all(keys.map((key) => names.swap(key, 0, value)));
    const copy = await Copy.of(names);
    for (const record of await Promise.all(keys.map((key) => names.get(key)))) {
      expect(value.equals(record!.value)).to.equal(true);
      expect(value.equals(copy.records.get(record!.key)!.value)).to.equal(true);
    }
  });

  it('shows a watcher what is there, then each change in order', async () => {
    const old = await create('old', 'one');
    const copy = await Copy.of(await open());
    expect(copy.text('old')).to.equal('one');
    const added = await create('new', 'two');
    await names.swap('new', 0, bytes('lost the race'));
    await names.swap('old', old, undefined);
    const { record } = await names.swap('new', added, bytes(''));
    await until(() => copy.revision === record!.revision);
    expect(copy.changes).to.eql([
      ['new', 'two'],
      ['old', undefined],
      ['new', ''],
    ]);
    expect(copy.faults).to.eql([]);
  });

  it('loses no change between a large reset and the watch that follows it', async () => {
    const keys = Array.from({ length: 3000 }, (_, i) => `agent/${i}`);
    const revisions = await Promise.all(keys.map((key) => create(key, 'x'.repeat(400))));
    const copy = new Copy();
    (await open()).watch(copy);
    for (let from = 0; from < keys.length; from += 300) {
      const some = keys.slice(from, from + 300);
      await Promise.all(some.map((key, i) => names.swap(key, revisions[from + i]!, bytes(key))));
    }
    await until(() => keys.every((key) => copy.text(key) === key));
    expect(copy.records.size).to.equal(keys.length);
    expect(copy.faults).to.eql([]);
  });

  it('rejects calls from the moment it is closed', async () => {
    const waiting = refused(names.get('k'), 'CLOSED');
    await names.close();
    await waiting;
    await refused(names.swap('k', 0, bytes('late')), 'CLOSED');
    expect(await (await open()).get('k')).to.equal(undefined);
  });
}
