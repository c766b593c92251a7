import { expect } from 'chai';
import { MessageBatch, type Message } from '../../../src/blocks/index.js';

const message = (payload: unknown, headers?: Message['headers']): Message => ({
  sender: 'a#1',
  payload,
  ...(headers && { headers }),
});
const batchOf = (...payloads: unknown[]) => new MessageBatch(payloads.map((one) => message(one)));
const payloads = (batch: MessageBatch) => batch.map(({ payload }) => payload);

describe('MessageBatch', () => {
  it('describes its messages', () => {
    expect(batchOf(1)).to.include({ sender: 'a#1', multicast: true, mode: 'regular', size: 1 });
    const options = { destination: 'b#2', clusterName: 'room', mode: 'oob' } as const;
    const empty = new MessageBatch([], options);
    expect(empty).to.include({ ...options, multicast: false, isEmpty: true, length: 0 });
    expect(String(batchOf(1, 2))).to.equal('2 regular message(s) from a#1 to all');
  });

  it('adds a message, a batch, and itself', () => {
    const batch = batchOf(1);
    expect([batch.add(message(2)), batch.add(batchOf(3)), batch.add(batch)]).to.eql([1, 1, 3]);
    expect(payloads(batch)).to.eql([1, 2, 3, 1, 2, 3]);
  });

  it('removes and replaces by identity, not by equality', () => {
    const batch = batchOf(1, 1, 2);
    expect(batch.remove(message(1))).to.equal(0);
    expect(batch.remove(batch.first()!)).to.equal(1);
    expect(batch.replace(batch.last()!, message(3))).to.equal(1);
    expect([payloads(batch), batch.size]).to.eql([[1, 3], 2]);
  });

  it('replaces the first match or all', () => {
    const batch = batchOf(1, 2, 1, 1);
    const isOne = ({ payload }: Message) => payload === 1;
    expect(batch.replace(isOne, message(0), { all: false })).to.equal(1);
    expect(batch.replace(isOne, undefined)).to.equal(2);
    expect([payloads(batch), batch.size, batch.last()?.payload]).to.eql([[0, 2], 2, 2]);
  });

  it('skips messages that are removed during an iteration', () => {
    const batch = batchOf(1, 2, 3, 4);
    const seen: unknown[] = [];
    batch.forEach((one) => {
      seen.push(one.payload);
      batch.remove((other) => other === one || other.payload === 3);
    });
    expect([seen, batch.isEmpty, batch.first()]).to.eql([[1, 2, 4], true, undefined]);
  });

  it('takes over the messages of another batch', () => {
    const [batch, other] = [batchOf(1), batchOf(2, 3)];
    expect(batch.transferFrom(other, { clear: false })).to.equal(2);
    expect([payloads(batch), other.size]).to.eql([[2, 3], 2]);
    expect(batch.transferFrom(other)).to.equal(2);
    expect([batch.transferFrom(other), batch.transferFrom(batch)]).to.eql([0, 0]);
    expect([payloads(batch), other.size]).to.eql([[2, 3], 0]);
  });

  it('matches by header', () => {
    const batch = new MessageBatch([message(1, { trace: 7 }), message(2)]);
    expect(batch.printHeaders()).to.equal('#1: { trace: 7 }\n#2: {}');
    expect(batch.matching('toString')).to.eql([]);
    expect([batch.matching('trace').length, batch.size]).to.eql([1, 2]);
    expect(batch.matching('trace', { remove: true })).to.eql([message(1, { trace: 7 })]);
    expect(payloads(batch)).to.eql([2]);
  });

  it('measures payloads, and whole messages', () => {
    const batch = batchOf('é', new Uint8Array(100));
    expect(batch.length).to.equal(102);
    expect(batch.totalSize).to.be.within(110, 200);
  });
});
