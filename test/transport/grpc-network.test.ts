import { spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { connect, createServer, type AddressInfo, type Socket } from 'node:net';
import { networkInterfaces } from 'node:os';
import { fileURLToPath } from 'node:url';
import * as grpc from '@grpc/grpc-js';
import { expect } from 'chai';
import { FIXED_LIMITS } from '../../src/base/limits.js';
import { parseAddress } from '../../src/transport/address.js';
import { PIPE_METHOD, WINDOW_BYTES } from '../../src/transport/protocol.js';
import { ConnectionRefused } from '../../src/transport/network.js';
import { until } from '../support/until.js';
import { failure, useNetwork } from './support.js';

const MiB = 1024 * 1024;
const openSockets = () =>
  process.getActiveResourcesInfo().filter((kind) => kind.startsWith('TCP')).length;

describe('the gRPC network', () => {
  const { listen, dial, defer } = useNetwork();

  /** A TCP server that is not darx. */
  async function plainServer(serve: (socket: Socket) => void): Promise<string> {
    const server = createServer((socket) => serve(socket.on('error', () => {}).resume()));
    await once(server.listen(0, '127.0.0.1'), 'listening');
    defer(() => server.close());
    return `127.0.0.1:${(server.address() as AddressInfo).port}`;
  }

  /** A gRPC server that is not darx. */
  async function foreignServer(pipe?: grpc.handleBidiStreamingCall<unknown, unknown>) {
    const server = new grpc.Server();
    if (pipe) server.addService({ pipe: PIPE_METHOD }, { pipe });
    defer(() => server.forceShutdown());
    return new Promise<string>((resolve) =>
      server.bindAsync('127.0.0.1:0', grpc.ServerCredentials.createInsecure(), (_, port) =>
        resolve(`127.0.0.1:${port}`),
      ),
    );
  }

  /** A pipe's stream, on which the test writes the bytes of each message itself. */
  function rawStream(address: string, version = '1') {
    const client = new grpc.Client(address, grpc.credentials.createInsecure(), {
      'grpc.enable_http_proxy': 0,
      'grpc.use_local_subchannel_pool': 1,
    });
    defer(() => client.close());
    const metadata = new grpc.Metadata();
    metadata.set('darx-protocol', version);
    const same = (bytes: Buffer) => bytes;
    const call = client.makeBidiStreamRequest(PIPE_METHOD.path, same, same, metadata);
    call.on('error', () => {}).resume();
    return { call, status: new Promise<grpc.StatusObject>((done) => call.on('status', done)) };
  }

  describe('frames', () => {
    it('arrive whole and in order, empty ones and those written before connecting too', async () => {
      const { address, accepted } = await listen();
      const end = dial(address, {}, 'server');
      const frames = Array.from({ length: 2000 }, (_, n) => randomBytes(n % 50));
      for (const frame of frames) end.pipe.write(frame);
      await until(() => end.frames.length === frames.length);
      expect(end.frames).to.deep.equal(frames);
      expect(accepted.map(({ access }) => access)).to.deep.equal(['server']);
    });

    it("may exceed gRPC's own limit, and show progress on the way", async () => {
      const { address, accepted } = await listen();
      const end = dial(address);
      const frames = [Buffer.from('before'), randomBytes(9 * MiB), Buffer.from('after')];
      for (const frame of frames) end.pipe.write(frame);
      expect(end.pipe.backlog).to.equal(9 * MiB + 11);
      await until(() => end.frames.length === 3 && end.pipe.backlog === 0);
      expect(frames.every((frame, at) => frame.equals(end.frames[at]!))).to.equal(true);
      expect([end.progress, accepted[0]!.progress]).to.deep.equal([9, 9]);
    });

    it('close their pipe if they exceed the limit of darx', async () => {
      const end = await dial((await listen()).address).ping();
      end.pipe.write(Buffer.allocUnsafe(FIXED_LIMITS.frameBytes + 1));
      expect(end.error).to.equal(undefined);
      expect((await end.closed()).code).to.equal('TOO_LARGE');
    });

    for (const closer of ['dialer', 'listener'] as const) {
      it(`are delivered if the ${closer} closes right after writing them`, async () => {
        const { address, accepted } = await listen({}, { echo: false });
        const dialer = dial(address);
        await until(() => accepted[0]);
        const [from, to] = closer === 'dialer' ? [dialer, accepted[0]!] : [accepted[0]!, dialer];
        for (const size of [3 * MiB, 0, 7]) from.pipe.write(Buffer.alloc(size));
        from.pipe.close();
        from.pipe.write(Buffer.from('too late'));
        to.pipe.write(Buffer.from('unheard'));
        expect((await to.closed()).code).to.equal('UNAVAILABLE');
        expect(to.frames.map(({ length }) => length)).to.deep.equal([3 * MiB, 0, 7]);
        expect([from.error, from.frames]).to.deep.equal([undefined, []]);
      });
    }

    it('are delivered if their pipe is closed before it has connected', async () => {
      const { address, accepted } = await listen({}, { echo: false });
      const { pipe } = dial(address);
      pipe.write(Buffer.from('goodbye'));
      pipe.close();
      await until(() => accepted[0]?.error);
      expect(accepted[0]!.frames.map(String)).to.deep.equal(['goodbye']);
    });
  });

  describe('addresses', () => {
    it('may be names', async () => {
      const { address } = await listen({}, { at: 'localhost:0' });
      expect(address).to.match(/^localhost:[1-9]/);
      await dial(address).ping();
    });

    it('may be IPv6', async function () {
      const own = Object.values(networkInterfaces()).flat();
      if (!own.some((entry) => entry?.address === '::1')) this.skip();
      const { address } = await listen({}, { at: '[::1]:0' });
      expect(address).to.match(/^\[::1\]:[1-9]/);
      await dial(address).ping();
    });

    it('are never dialled through a proxy from the environment', async () => {
      let proxied = 0;
      process.env.grpc_proxy = `http://${await plainServer((socket) => (proxied++, socket.end()))}`;
      defer(() => delete process.env.grpc_proxy);
      await dial((await listen()).address).ping();
      expect(proxied).to.equal(0);
    });

    it('fail to be bound twice, in one line', async () => {
      const { address } = await listen();
      const error = await failure('LISTEN_FAILED', () => listen({}, { at: address }));
      expect(error.message).to.include(address).and.include('in use');
    });

    it('fail to connect, without a throw, if they are malformed', async () => {
      const error = await failure('UNAVAILABLE', () => dial('no port').ping());
      expect(error.message).to.include('HOST:PORT');
    });

    it('refuse while nothing listens, and connect without backoff once something does', async () => {
      const { address, listener } = await listen();
      await listener.close();
      const error = await failure('UNAVAILABLE', () => dial(address).ping());
      expect(error).to.be.instanceOf(ConnectionRefused);
      expect(error.message).to.equal(
        `Cannot connect to ${address}: nothing listens there (ECONNREFUSED).`,
      );
      await listen({}, { at: address });
      await dial(address).ping();
    });
  });

  describe('the version check', () => {
    it('refuses a dialer of another version', async () => {
      const { address, accepted } = await listen();
      const { code, details } = await rawStream(address, '2').status;
      expect(code).to.equal(grpc.status.FAILED_PRECONDITION);
      expect(details).to.include('protocol 1').and.include('2');
      expect(accepted).to.deep.equal([]);
    });

    it('reports a listener that refuses this version', async () => {
      const refusal = { code: grpc.status.FAILED_PRECONDITION, details: 'too old' };
      const address = await foreignServer((call) => call.emit('error', refusal));
      const error = await failure('INCOMPATIBLE', () => dial(address).ping());
      expect(error.message).to.include('too old');
    });

    for (const version of ['2', undefined]) {
      it(`takes no frame from a listener whose version is ${version}`, async () => {
        const end = dial(
          await foreignServer((call) => {
            call.sendMetadata(grpc.Metadata.fromHttp2Headers({ 'darx-protocol': version }));
            call.write({ chunks: [Buffer.from('news')] });
          }),
        );
        expect((await end.closed()).code).to.equal('INCOMPATIBLE');
        expect(end.frames).to.deep.equal([]);
      });
    }

    it('reports a gRPC server that is not darx', async () => {
      const address = await foreignServer();
      const error = await failure('INCOMPATIBLE', () => dial(address).ping());
      expect(error.message).to.include('not darx');
    });
  });

  describe('garbage', () => {
    const messages = {
      'is no protobuf': Buffer.from([0x0a, 0xff, 0xff, 0xff]),
      'is too large': PIPE_METHOD.requestSerialize({ chunks: [Buffer.alloc(2 * MiB)] }),
    };
    for (const [what, message] of Object.entries(messages)) {
      it(`that ${what} closes only its own pipe`, async () => {
        const { address, accepted } = await listen();
        const bystander = await dial(address).ping();
        const { call, status } = rawStream(address);
        call.write(message);
        expect((await status).code).not.to.equal(grpc.status.OK);
        await accepted[1]!.closed();
        expect(accepted[1]!.frames).to.deep.equal([]);
        await bystander.ping();
      });
    }

    it('that is not even HTTP/2 closes only its own connection', async () => {
      const { address } = await listen();
      const bystander = await dial(address).ping();
      const socket = connect(parseAddress(address)).on('error', () => {});
      socket.resume().write('GET / HTTP/1.1\r\nHost: darx\r\n\r\n');
      await until(() => socket.closed);
      await bystander.ping();
    });

    it('from a listener fails the dial', async () => {
      const address = await plainServer((socket) => socket.end('HTTP/1.1 400 Bad\r\n\r\n'));
      await failure('UNAVAILABLE', () => dial(address).ping());
    });
  });

  describe('closing', () => {
    it('a listener tells both ends of its pipes, and leaves no socket open', async () => {
      const before = openSockets();
      const { address, listener, accepted } = await listen();
      const idler = connect(parseAddress(address)).on('error', () => {});
      idler.resume();
      const end = await dial(address).ping();
      await listener.close();
      expect(accepted[0]!.error?.code).to.equal('UNAVAILABLE');
      expect((await end.closed()).code).to.equal('UNAVAILABLE');
      await until(() => idler.closed && openSockets() <= before);
    });

    it('a pipe drops a connection on which nobody ever answered', async () => {
      const sockets: Socket[] = [];
      const address = await plainServer((socket) => sockets.push(socket));
      const ends = [dial(address), dial(address, { tls: {} })];
      await until(() => sockets.length === 2);
      for (const { pipe } of ends) pipe.close();
      await until(() => sockets.every((socket) => socket.closed));
    });
  });

  describe('a peer in another process', () => {
    /** Returns a pipe that was dialled to the peer, and one that it dialled. */
    async function startPeer() {
      const { address, accepted, listener } = await listen({}, { echo: false });
      const script = fileURLToPath(new URL('echo-process.ts', import.meta.url));
      const child = spawn(process.execPath, ['--import=tsx', script, address], {
        stdio: ['pipe', 'pipe', 'inherit'],
      });
      defer(() => child.kill('SIGKILL'));
      const dialled = await dial(String(await once(child.stdout, 'data')).trim()).ping();
      await until(() => accepted[0]);
      return { child, listener, ends: [dialled, await accepted[0]!.ping()] };
    }

    it('is missed without any heartbeat when it is killed', async () => {
      const { child, ends } = await startPeer();
      child.kill('SIGKILL');
      for (const end of ends) expect((await end.closed()).code).to.equal('UNAVAILABLE');
    });

    it('leaves a backlog when it is frozen, and cannot hold up closing', async () => {
      const before = openSockets();
      const { child, listener, ends } = await startPeer();
      child.kill('SIGSTOP');
      const bytes = 8 * WINDOW_BYTES;
      // More than HTTP/2's default window leaves, since both ends widen theirs.
      for (const { pipe } of ends) pipe.write(Buffer.alloc(70_000));
      await until(() => ends.every(({ pipe }) => pipe.backlog === 0));
      for (const { pipe } of ends) pipe.write(Buffer.alloc(bytes));
      await dial((await listen()).address).ping();
      for (const { pipe } of ends) expect(pipe.backlog).to.be.above(bytes / 2);
      ends[0]!.pipe.close();
      await listener.close();
      // What remains is the second listener, and the two ends of its pipe.
      await until(() => openSockets() <= before + 3);
    });
  });
});
