import type { ChannelOptions, MethodDefinition } from '@grpc/grpc-js';
import protobuf from 'protobufjs';
import { PIECE_BYTES, type Piece } from './pieces.js';

export const PROTOCOL_VERSION = '1';
export const SERVICE_NAME = 'darx.v1.Transport';

/** Metadata keys. */
export const VERSION_KEY = 'darx-protocol';
export const ACCESS_KEY = 'darx-access';
export const TOKEN_KEY = 'authorization';

/** What an end takes in before the other must wait. HTTP/2's default of 64 KiB starves a pipe. */
export const WINDOW_BYTES = 4 * 1024 * 1024;

export const COMMON_OPTIONS: ChannelOptions = {
  'grpc.enable_channelz': 0,
  'grpc.max_receive_message_length': PIECE_BYTES,
};

// The message of proto/darx/v1/transport.proto, spelled out so that a bundled client reads no file.
// protobufjs alone loads in half the time of @grpc/proto-loader, which only reflection needs.
const fields = {
  chunks: { id: 1, type: 'bytes', rule: 'repeated' },
  more: { id: 2, type: 'bool' },
};
const pieceType = protobuf.Root.fromJSON({ nested: { Piece: { fields } } }).lookupType('Piece');
const serialize = (piece: Piece) => pieceType.encode(piece).finish() as Buffer;
const deserialize = (bytes: Buffer) => pieceType.decode(bytes) as unknown as Piece;

export const PIPE_METHOD: MethodDefinition<Piece, Piece> = {
  path: `/${SERVICE_NAME}/Pipe`,
  requestStream: true,
  responseStream: true,
  requestSerialize: serialize,
  requestDeserialize: deserialize,
  responseSerialize: serialize,
  responseDeserialize: deserialize,
};

export function versionMismatch(dialer: unknown, listener: unknown): string {
  return (
    `it speaks protocol ${String(listener ?? 'none')} and this process ${String(dialer ?? 'none')}. ` +
    'Run versions of darx that share a protocol'
  );
}
