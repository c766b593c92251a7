/** How the name service's keys, gets and swaps are spelt in etcd. */
import { type Call, swappedAt } from './calls.js';
import {
  COMPARE_MOD_REVISION,
  type KeyValue,
  type Operation,
  toNumber,
  type TxnRequest,
  type TxnResponse,
} from './etcd-protocol.js';
import type { NameRecord, SwapResult } from './name-service.js';

export class EtcdKeys {
  /** The range of all keys, with `end` excluded. */
  readonly first: Buffer;
  readonly end: Buffer;

  constructor(private readonly prefix: string) {
    // The mark keeps a cluster at /darx/ from seeing the keys of one at /darx/staging/.
    this.first = Buffer.from(`${prefix}:`);
    this.end = Buffer.from(`${prefix};`);
  }

  encode(key: string): Buffer {
    return Buffer.from(`${this.prefix}:${key}`);
  }

  toRecord({ key, value, modRevision }: KeyValue): NameRecord {
    return {
      key: key.toString('utf8', this.first.length),
      value: value instanceof Uint8Array ? value : Uint8Array.from(value),
      revision: toNumber(modRevision),
    };
  }

  /**
   * etcd holds a transaction against its quota only if it has a put at the top level, in either
   * branch. So a batch that writes has one in its `failure`, which without a comparison never runs.
   */
  toTransaction(batch: Call[]): TxnRequest {
    const success = batch.map((call) => this.toOperation(call));
    if (!batch.some(({ value }) => value)) return { success };
    return { success, failure: [{ requestPut: { key: this.first, value: new Uint8Array(0) } }] };
  }

  /** A swap is a transaction of its own within the batch's, and so wins or loses by itself. */
  private toOperation(call: Call): Operation {
    const key = this.encode(call.key);
    const read = { requestRange: { key } };
    if (call.expected === undefined) return read;
    return {
      requestTxn: {
        // etcd gives an absent key the revision 0 too.
        compare: [{ key, target: COMPARE_MOD_REVISION, modRevision: call.expected }],
        success: [
          call.value ? { requestPut: { key, value: call.value } } : { requestDeleteRange: { key } },
        ],
        failure: [read],
      },
    };
  }

  /** The result of the call at `index` of a batch. */
  toResult(call: Call, batch: TxnResponse, index: number): SwapResult {
    const { responseRange, responseTxn } = batch.responses[index]!;
    if (responseTxn?.succeeded) return swappedAt(call, toNumber(batch.header.revision));
    const [held] = (responseRange ?? responseTxn!.responses[0]!.responseRange!).kvs;
    return { swapped: false, record: held && this.toRecord(held) };
  }
}
