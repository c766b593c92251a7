/** Servers in this process with real folders, for tests that choose each one's options. */
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { createServer, type AddressInfo } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { connect, DarxServer, NameServer, type DarxServerOptions, type TaskClass } from 'darx';
import type { Network } from '../../src/transport/network.js';

const COMMON = { listen: '127.0.0.1:0', log: { level: 'silent' } } as const;

/** Call it inside `describe`. Each test gets a new folder, and all that it started is stopped. */
export function embedded(agents: TaskClass[]) {
  const stops: (() => Promise<unknown>)[] = [];
  const ports = new Set<string>();
  const deadEnd = createServer((socket) => socket.destroy());
  const portOf = (address: string): string => address.split(':').at(-1)!;

  /** Stored data names the ports of an earlier run, which may be anybody's by now. */
  const network = (inner: Network): Network => ({
    dial(address, access) {
      const { port } = deadEnd.address() as AddressInfo;
      return inner.dial(ports.has(portOf(address)) ? address : `127.0.0.1:${port}`, access);
    },
    async listen(address, accept) {
      const listener = await inner.listen(address, accept);
      ports.add(portOf(listener.address));
      return listener;
    },
  });

  const site = {
    folder: '',
    /** Of the name server that started last. */
    url: '',
    async names(name = 'names', listen: string = COMMON.listen) {
      const data = join(site.folder, name);
      const names = await NameServer.start({ ...COMMON, listen, data, wrap: { network } });
      stops.push(() => names.stop());
      site.url = `darx://${names.address}`;
      return names;
    },
    async server(id: string, options: Partial<DarxServerOptions> = {}) {
      // A voucher's thread would dial past that network.
      const wrap = { network, voucher: () => undefined };
      const own = { id, agents, names: site.url, data: join(site.folder, id), wrap };
      const server = await DarxServer.start({ ...COMMON, ...own, ...options });
      stops.push(() => server.stop({ handover: false }));
      return server;
    },
    async connect(servers: { address: string }[]) {
      const darx = await connect(servers.map(({ address }) => address));
      stops.push(() => darx.close());
      return darx;
    },
  };

  before(() => once(deadEnd.listen(0, '127.0.0.1'), 'listening'));
  after(() => void deadEnd.close());
  beforeEach(() => void (site.folder = mkdtempSync(join(tmpdir(), 'darx-test-'))));
  afterEach(async () => {
    await Promise.all(stops.splice(0).map((stop) => stop()));
    ports.clear();
    rmSync(site.folder, { recursive: true, force: true });
  });
  return site;
}
