import { once } from 'node:events';
import { createServer, type RequestListener } from 'node:http';
import type { AddressInfo } from 'node:net';
import { expect } from 'chai';
import type { DarxClient } from 'darx';
import { TestCluster } from 'darx/testing';
import { connect, type BrowserClient } from 'darx/browser';
import { gateway, toNodeHandler, type GatewayOptions } from 'darx/gateway';
import { Room } from './agents.js';

export type Options = GatewayOptions<Room['state']>;

/** Anyone who says who they are may do anything, and sees only the lines. */
export const byUser: NonNullable<Options['authorize']> = ({ request }) => {
  const caller = request.headers.get('user');
  return caller && { caller, view: ({ lines }) => ({ lines }) };
};

export async function listen(listener: RequestListener, port = 0) {
  const server = createServer(listener).listen(port, '127.0.0.1');
  await once(server, 'listening');
  const close = () => {
    server.close();
    server.closeAllConnections();
  };
  return { server, close, url: `http://127.0.0.1:${(server.address() as AddressInfo).port}` };
}

/** Call it inside `describe`. Its tests share a cluster, and what each opens is closed after it. */
export function stage() {
  const cleanups: (() => unknown)[] = [];
  let rooms = 0;
  const it = {
    cluster: undefined as unknown as TestCluster,
    /** A key that no other test uses. */
    key: '',
    /** The test's room, as the back end reaches it. */
    get room() {
      return it.cluster.client.task(Room, it.key);
    },
    defer: (cleanup: () => unknown) => void cleanups.push(cleanup),

    /** A gateway on node:http. `handle` can be replaced, as by a restart. */
    async site(options: Options = {}, client: DarxClient = it.cluster.client) {
      const errors: unknown[] = [];
      const all = { authorize: byUser, onError: (error) => errors.push(error), ...options };
      const site = {
        errors,
        handle: gateway(client, all),
        ...(await listen(toNodeHandler((request) => site.handle(request)))),
      };
      it.defer(site.close);
      return site;
    },

    /** A page that notes all that goes over its wire. `tamper` stands between it and the gateway. */
    page(url: string, user?: string, tamper: typeof fetch = fetch) {
      const wire = { sent: [] as { path: string; body: string }[], received: '', streams: 0 };
      const spy = async (to: string, init: RequestInit) => {
        const path = to.split('/').at(-1)!;
        wire.sent.push({ path, body: init.body as string });
        if (path === 'events') {
          wire.streams++;
          init.signal!.addEventListener('abort', () => wire.streams--);
        }
        const response = await tamper(to, init);
        const note = new TransformStream({
          transform(chunk, controller) {
            wire.received += Buffer.from(chunk).toString();
            controller.enqueue(chunk);
          },
        });
        return new Response(response.body?.pipeThrough(note), response);
      };
      const headers: Record<string, string> = user ? { user } : {};
      const client: BrowserClient = connect(`${url}/darx`, { headers: () => headers, fetch: spy });
      it.defer(() => client.close());
      return { client, wire, headers, room: client.task<Room>('Room', it.key) };
    },
  };
  before(async () => {
    it.cluster = await TestCluster.start({ agents: [Room], servers: 3 });
  });
  beforeEach(() => void (it.key = `room-${++rooms}`));
  afterEach(async () => {
    for (const cleanup of cleanups.splice(0).reverse()) await cleanup();
  });
  after(() => it.cluster.stop());
  return it;
}

/** A request as darx/browser would write it. */
export function post(url: string, path: string, items: unknown[], headers: object = {}): Request {
  return new Request(`${url}/darx/${path}`, {
    method: 'POST',
    headers: { 'content-type': 'application/json', user: 'alice', ...headers },
    body: JSON.stringify({ page: 'p', items }),
  });
}

export async function expectStatus(response: Response, status: number, code: string) {
  const { error } = (await response.json()) as { error: { code: string } };
  expect([response.status, error.code]).to.deep.equal([status, code]);
}
