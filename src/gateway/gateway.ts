import { onAbort } from '../base/abort.js';
import { invalid } from '../base/check.js';
import type { DarxClient } from '../client/client.js';
import type { MessageItem, WatchItem } from '../browser/protocol.js';
import { batchOf, messageOf, readJson, watchOf } from './body.js';
import { Exchange, type Admitted } from './exchange.js';
import { failureForPage, Refusal } from './failure.js';
import { serveMessages } from './messages.js';
import { settingsOf, type GatewayOptions, type Settings } from './options.js';
import { checkOrigin } from './origins.js';
import { Outlet } from './outlet.js';
import { SharedMirrors } from './shared-mirrors.js';
import { serveWatches } from './watches.js';

/** The last two keep compression and nginx from holding frames back. */
const HEADERS = {
  vary: 'origin',
  'x-content-type-options': 'nosniff',
  'cache-control': 'no-store, no-transform',
  'x-accel-buffering': 'no',
};

/**
 * A Fetch handler through which pages reach agents with `darx/browser`. It allows only what
 * `authorize` does, and keeps no session, so any instance can serve any request. It never rejects.
 *
 * @example
 * ```ts
 * const handle = gateway(darx, {
 *   basePath: '/darx',
 *   authorize: async ({ request, type, key }) => {
 *     const user = await userOf(request);
 *     return type === 'Cart' && key === user && { caller: user };
 *   },
 * });
 * app.all('/darx/*', (c) => handle(c.req.raw));
 * ```
 */
export function gateway<State = Record<string, unknown>>(
  darx: DarxClient,
  options: GatewayOptions<State> = {},
): (request: Request) => Promise<Response> {
  if (typeof darx?.findTask !== 'function')
    throw invalid("A gateway's client", 'what connect() resolves with', darx);
  const instance = new Gateway(darx, settingsOf(options as GatewayOptions<unknown>));
  return (request) => instance.handle(request);
}

class Gateway {
  private readonly mirrors: SharedMirrors;
  private requests = 0;
  private heldBytes = 0;

  constructor(
    private readonly client: DarxClient,
    private readonly settings: Settings,
  ) {
    this.mirrors = new SharedMirrors(client);
  }

  async handle(request: Request): Promise<Response> {
    const headers: Record<string, string> = { ...HEADERS };
    try {
      Object.assign(headers, checkOrigin(request, this.settings.origins));
      const path = this.route(request);
      if (request.method === 'OPTIONS') return new Response(null, { status: 204, headers });
      if (request.method !== 'POST') {
        headers.allow = 'POST, OPTIONS';
        throw new Refusal('INVALID_ARGUMENT', 'The gateway takes only POST.', 405);
      }
      const { body } = await this.serve(request, path);
      const type = path === 'events' ? 'text/event-stream' : 'application/x-ndjson';
      return new Response(body, { headers: { ...headers, 'content-type': type } });
    } catch (thrown) {
      const error = failureForPage(thrown, this.settings.report);
      const status = thrown instanceof Refusal ? thrown.status : 500;
      return Response.json({ error }, { status, headers });
    }
  }

  private route(request: Request): string {
    const [, base, path] = /^(.*)\/(messages|events)$/.exec(new URL(request.url).pathname) ?? [];
    if (path && base === (this.settings.basePath ?? base)) return path;
    const text =
      "The gateway has no such path. Give connect() of darx/browser the gateway's basePath.";
    throw new Refusal('INVALID_ARGUMENT', text, 404);
  }

  private async serve(request: Request, path: string): Promise<Outlet> {
    const { client, settings } = this;
    const { limits } = settings;
    if (client.signal.aborted) throw new Refusal('CLOSED', 'The gateway is stopping.', 503);
    if (this.requests >= limits.requests) throw busy('requests');
    let bytes = 0;
    let released = false;
    this.requests++;
    const outlet = new Outlet(path === 'events', limits.stallMs, () => {
      released = true;
      this.requests--;
      this.heldBytes -= bytes;
      for (const stop of unlisten) stop();
    });
    const unlisten = [
      onAbort(request.signal, () => outlet.cut()),
      onAbort(client.signal, () => outlet.end()),
    ];
    try {
      if (request.signal.aborted) outlet.cut();
      const json = await readJson(request, limits, (more) => {
        if (released) throw new Refusal('CLOSED', 'The request has ended.', 503);
        bytes += more;
        if ((this.heldBytes += more) > limits.openBodiesBytes) throw busy('openBodiesBytes');
      });
      const { page, items } = batchOf(json, path, limits.subscriptions);
      const exchange = new Exchange(client, settings, request, outlet);
      if (path === 'messages') {
        const admitted = await this.admit(exchange, messageOf, items, Infinity);
        this.run(outlet, admitted, () => serveMessages(exchange, page, admitted));
      } else {
        const admitted = await this.admit(exchange, watchOf, items, limits.subscriptions);
        this.run(outlet, admitted, () => serveWatches(exchange, this.mirrors, admitted));
      }
      return outlet;
    } catch (error) {
      outlet.cut();
      throw error;
    }
  }

  /** Answers the items that are refused, and returns the rest in order. */
  private async admit<Item extends MessageItem | WatchItem>(
    exchange: Exchange,
    read: (json: unknown) => Item,
    items: unknown[],
    most: number,
  ): Promise<Admitted<Item>[]> {
    const verdicts = await Promise.allSettled(
      items.map(async (json, id) => {
        if (id >= most) {
          const text = `A page may have ${most} subscriptions, mirrors and readers of jobs. Close some, or raise the gateway's limit subscriptions.`;
          throw new Refusal('LIMIT_EXCEEDED', text);
        }
        const item = read(json);
        return { id, item, grant: await exchange.authorize(item) };
      }),
    );
    return verdicts.flatMap((verdict, id) => {
      if (verdict.status === 'fulfilled') return [verdict.value];
      // With a status of its own, a refusal shows in the logs of the web server.
      if (items.length === 1 && verdict.reason instanceof Refusal) throw verdict.reason;
      const error = failureForPage(verdict.reason, this.settings.report);
      exchange.outlet.write({ id, error: { ...error, outcome: 'not-handled' } });
      return [];
    });
  }

  private run(outlet: Outlet, admitted: unknown[], serve: () => Promise<void>): void {
    if (admitted.length === 0 || outlet.signal.aborted) return outlet.end();
    void serve()
      .catch(this.settings.report)
      .finally(() => outlet.end());
  }
}

function busy(limit: string): Refusal {
  const text = `The gateway has reached its limit ${limit}. Try again shortly.`;
  return new Refusal('LIMIT_EXCEEDED', text, 429);
}
