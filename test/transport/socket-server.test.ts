import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import { expect } from 'chai';
import { silentLog } from '../../src/base/logger.js';
import { parseAddress } from '../../src/transport/address.js';
import { SocketServer, type StrangerLimits } from '../../src/transport/socket-server.js';
import { until } from '../support/until.js';

describe('a port', () => {
  let port: SocketServer;
  afterEach(() => port.close(new Set()));

  /** Connects `count` times, and admits the first connection as soon as it comes. */
  async function connectAll(limits: StrangerLimits, count: number): Promise<Socket[]> {
    let served = 0;
    const serve = ({ remoteAddress, remotePort }: Socket) => {
      if (served++ === 0) queueMicrotask(() => port.admit(`${remoteAddress}:${remotePort}`));
    };
    port = new SocketServer(undefined, serve, silentLog, limits);
    const address = parseAddress(await port.open({ host: '127.0.0.1', port: 0 }));
    const sockets: Socket[] = [];
    while (sockets.length < count) {
      const socket = connect(address).resume();
      sockets.push(socket);
      await once(socket, 'connect');
      await until(() => served === sockets.length);
    }
    return sockets;
  }

  it('drops the oldest strangers when there are too many', async () => {
    const sockets = await connectAll({ most: 2, stayMs: 60_000 }, 5);
    await until(() => sockets[1]!.closed && sockets[2]!.closed);
    expect(sockets.map(({ closed }) => closed)).to.deep.equal([false, true, true, false, false]);
  });

  it('drops a stranger that stays too long', async () => {
    const [admitted, stranger] = await connectAll({ most: 2, stayMs: 20 }, 2);
    await until(() => stranger!.closed);
    expect(admitted!.closed).to.equal(false);
  });
});
