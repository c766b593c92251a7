import { fileURLToPath } from 'node:url';
import type { Server, ServerWritableStream } from '@grpc/grpc-js';
import { packageFile } from '../base/package-files.js';

/** One request and any number of replies, all as bytes. On the wire a unary RPC is just that. */
export type RawCall = ServerWritableStream<Buffer, Buffer>;

/** A gRPC service that shares a listener's port. It gets only calls that have a client's credential. */
export interface Service {
  name: string;
  /** Its file, by the path from proto/. */
  proto: string;
  methods: readonly string[];
  /** Ends the call itself, and rejects only if it cannot run at all. */
  serve(method: string, call: RawCall): Promise<void>;
}

export function protoPath(proto: string): string {
  return fileURLToPath(packageFile(`proto/${proto}`));
}

export function addService(server: Server, service: Service): void {
  const asItIs = (bytes: Buffer) => bytes;
  for (const method of service.methods) {
    const serve = (call: RawCall): void =>
      void service.serve(method, call).catch((error: unknown) => call.emit('error', error));
    server.register(`/${service.name}/${method}`, serve, asItIs, asItIs, 'serverStream');
  }
}
