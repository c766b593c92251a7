/**
 * The part of etcd's API that darx uses, from the definitions that the etcd3 package ships. That
 * package's connection pool is left out: it sends a transaction again whose outcome is unknown,
 * logs in past the channel's options, and cannot ask a member to refuse when it has no leader.
 */
import protobuf from 'protobufjs';
import { resolvePackage } from '../base/package-files.js';

/** An int64 as protobufjs reads it. */
export type Int64 = number | { toNumber(): number };

/** An id uses all 64 bits, so it does not fit a JavaScript number. */
type Id = { toString(radix: number): string };

export interface Header {
  clusterId: Id;
  memberId: Id;
  revision: Int64;
  raftTerm: Int64;
}

export interface KeyValue {
  key: Buffer;
  modRevision: Int64;
  /** An empty one may be a plain array. */
  value: ArrayLike<number>;
}

export interface RangeRequest {
  key: Buffer;
  rangeEnd?: Buffer;
  limit?: number;
  revision?: number;
}

export interface RangeResponse {
  header: Header;
  kvs: KeyValue[];
  more: boolean;
}

export type Operation =
  | { requestRange: RangeRequest }
  | { requestPut: { key: Buffer; value: Uint8Array } }
  | { requestDeleteRange: { key: Buffer } }
  | { requestTxn: TxnRequest };

export interface TxnRequest {
  /** Each tests for equality. */
  compare?: { key: Buffer; target: typeof COMPARE_MOD_REVISION; modRevision: number }[];
  success: Operation[];
  failure?: Operation[];
}

export interface TxnResponse {
  header: Header;
  succeeded: boolean;
  responses: { responseRange: RangeResponse | null; responseTxn: TxnResponse | null }[];
}

export interface WatchRequest {
  createRequest: { key: Buffer; rangeEnd: Buffer; startRevision: number; fragment: boolean };
}

export interface WatchResponse {
  header: Header;
  canceled: boolean;
  /** Whether more of this response follows. */
  fragment: boolean;
  compactRevision: Int64;
  cancelReason: string;
  events: { type: number; kv: KeyValue }[];
}

export const COMPARE_MOD_REVISION = 2;
export const EVENT_DELETE = 1;

export interface Method<Request, Response> {
  path: string;
  serialize(request: Request): Buffer;
  deserialize(bytes: Buffer): Response;
}

/** The definitions as JSON, which build.js puts in. Only a checkout has etcd3 to read them from. */
declare const ETCD_DESCRIPTOR: string | undefined;

const root =
  typeof ETCD_DESCRIPTOR === 'undefined'
    ? protobuf.loadSync(resolvePackage('etcd3/proto/rpc.proto'))
    : protobuf.Root.fromJSON(JSON.parse(ETCD_DESCRIPTOR));

function method<Request extends object, Response>(
  service: string,
  name: string,
): Method<Request, Response> {
  const request = root.lookupType(`etcdserverpb.${name}Request`);
  const response = root.lookupType(`etcdserverpb.${name}Response`);
  return {
    path: `/etcdserverpb.${service}/${name}`,
    serialize: (message) => request.encode(message).finish() as Buffer,
    deserialize: (bytes) => response.decode(bytes) as Response,
  };
}

export const RANGE = method<RangeRequest, RangeResponse>('KV', 'Range');
export const TXN = method<TxnRequest, TxnResponse>('KV', 'Txn');
export const WATCH = method<WatchRequest, WatchResponse>('Watch', 'Watch');
export const MEMBER_LIST = method<
  object,
  { header: Header; members: { ID: Id; name: string; clientURLs: string[] }[] }
>('Cluster', 'MemberList');
export const AUTHENTICATE = method<
  { name: string; password: string },
  { header: Header; token: string }
>('Auth', 'Authenticate');

export function toNumber(value: Int64): number {
  return typeof value === 'number' ? value : value.toNumber();
}
