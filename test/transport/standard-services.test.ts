import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { createRequire } from 'node:module';
import { promisify } from 'node:util';
import * as grpc from '@grpc/grpc-js';
import { loadSync, type ServiceDefinition } from '@grpc/proto-loader';
import { expect } from 'chai';
import { service as health } from 'grpc-health-check';
import descriptor from 'protobufjs/ext/descriptor.js';
import { agentsService } from '../../src/grpc/index.js';
import { createCertificates } from '../../src/transport/certificates.js';
import { useNetwork } from './support.js';

type Method = grpc.MethodDefinition<object, object>;

function reflection(version: string): Method {
  const file = `@grpc/reflection/build/proto/grpc/reflection/${version}/reflection.proto`;
  const definitions = loadSync(createRequire(import.meta.url).resolve(file));
  const service = definitions[`grpc.reflection.${version}.ServerReflection`] as ServiceDefinition;
  return service.ServerReflectionInfo!;
}

describe("gRPC's standard services", () => {
  const { listen, defer } = useNetwork();

  /** Calls as any gRPC tool would. Resolves with the first reply as JSON, or with the status. */
  async function call(
    address: string,
    method: Method,
    request: object,
    { token = '', channel = grpc.credentials.createInsecure() } = {},
  ): Promise<string> {
    const client = new grpc.Client(address, channel, {
      'grpc.enable_http_proxy': 0,
      'grpc.use_local_subchannel_pool': 1,
      'grpc.ssl_target_name_override': 'localhost',
    });
    const metadata = new grpc.Metadata();
    if (token) metadata.set('authorization', `Bearer ${token}`);
    const { path, requestSerialize, responseDeserialize } = method;
    const stream = client.makeBidiStreamRequest(
      path,
      requestSerialize,
      responseDeserialize,
      metadata,
    );
    defer(() => client.close());
    stream.on('error', () => {}).end(request);
    return once(stream, 'data').then(
      ([reply]) => JSON.stringify(reply),
      (error: grpc.ServiceError) => grpc.status[error.code],
    );
  }

  const listServices = { listServices: '*' };
  const rpcs: [Method, object, string][] = [
    [health.Check!, { service: '' }, '"SERVING"'],
    [health.Watch!, { service: 'darx.v1.Transport' }, '"SERVING"'],
    [health.List!, {}, '"darx.v1.Transport":{"status":"SERVING"}'],
    [reflection('v1'), listServices, 'darx.v1.Transport'],
    [reflection('v1alpha'), listServices, 'grpc.health.v1.Health'],
  ];

  for (const [method, request, reply] of rpcs) {
    it(`answer ${method.path} only to a client's token, where one is set`, async () => {
      expect(await call((await listen()).address, method, request)).to.include(reply);
      const { address } = await listen({ token: 'right', serverToken: 'server' });
      expect(await call(address, method, request)).to.equal('UNAUTHENTICATED');
      expect(await call(address, method, request, { token: 'wrong' })).to.equal('UNAUTHENTICATED');
      expect(await call(address, method, request, { token: 'right' })).to.include(reply);
    });
  }

  it("answer only to a client's certificate, where one is required", async () => {
    const { ca, server, client } = await createCertificates({ hosts: [] });
    const foreign = (await createCertificates({ hosts: [] })).client;
    const { address } = await listen({ tls: { ca: ca.cert, ...server } });
    const presenting = (...pems: string[]) => ({
      channel: grpc.credentials.createSsl(...[ca.cert, ...pems].map((pem) => Buffer.from(pem))),
    });
    const [none, wrong] = [presenting(), presenting(foreign.key, foreign.cert)];
    const right = presenting(client.key, client.cert);
    for (const [method, request, reply] of rpcs) {
      expect(await call(address, method, request, none)).to.equal('UNAUTHENTICATED');
      expect(await call(address, method, request, wrong)).to.equal('UNAUTHENTICATED');
      expect(await call(address, method, request, right)).to.include(reply);
    }
  });

  it('describe the transport, and know no other service', async () => {
    const { address } = await listen();
    const symbol = { fileContainingSymbol: 'darx.v1.Transport' };
    const { fileDescriptorResponse } = JSON.parse(await call(address, reflection('v1'), symbol));
    const text = Buffer.from(fileDescriptorResponse.fileDescriptorProto[0]).toString();
    expect(text).to.include('Pipe').and.include('chunks');
    expect(await call(address, health.Check!, { service: 'other' })).to.equal('NOT_FOUND');
  });

  it('describe maps and imports as protoc does, which strict tools insist on', async () => {
    const { address } = await listen({}, { services: [agentsService(() => undefined)] });
    const filesOf = async (fileContainingSymbol: string) => {
      const reply = JSON.parse(await call(address, reflection('v1'), { fileContainingSymbol }));
      return reply.fileDescriptorResponse.fileDescriptorProto.map((bytes: number[]) =>
        descriptor.FileDescriptorProto.decode(Buffer.from(bytes)).toJSON(),
      );
    };
    const [healthFile] = await filesOf('grpc.health.v1.Health');
    const list = healthFile.messageType.find(({ name }) => name === 'HealthListResponse');
    expect(list.nestedType[0].name).to.equal('StatusesEntry');
    expect(list.field[0].typeName).to.equal('.grpc.health.v1.HealthListResponse.StatusesEntry');
    const [agents, struct] = await filesOf('darx.v1.Agents');
    expect(agents.dependency)
      .to.deep.equal(['google/protobuf/struct.proto'])
      .and.include(struct.name);
    const request = agents.messageType.find(({ name }) => name === 'CallRequest');
    expect(request.field[3]).to.include({ name: 'idempotency_key', jsonName: 'idempotencyKey' });
    expect(await call(address, health.Check!, { service: 'darx.v1.Agents' })).to.include(
      '"SERVING"',
    );
  });

  it('are not loaded by a process that only uses pipes, which then ends by itself', async () => {
    const source = (path: string) => JSON.stringify(new URL(`../../src/${path}`, import.meta.url));
    const script = `
      import { createRequire } from 'node:module';
      import { silentLog } from ${source('base/logger.ts')};
      import { grpcNetwork } from ${source('transport/grpc-network.ts')};
      import { agentsService } from ${source('grpc/index.ts')};
      const network = grpcNetwork({}, silentLog, [agentsService(() => undefined)]);
      const listener = await network.listen('127.0.0.1:0', () => listener.close());
      network.dial(listener.address, 'client').events = {
        closed: () => console.log(Object.keys(createRequire(import.meta.url).cache).join()),
      };`;
    const args = ['--import=tsx', '--input-type=module', '--eval', script];
    const { stdout } = await promisify(execFile)(process.execPath, args);
    expect(stdout).to.include('grpc-js');
    expect(stdout).not.to.match(/grpc-health-check|reflection|proto-loader|reflect-metadata/);
  });
});
