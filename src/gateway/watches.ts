/** Serves a page's event stream: its subscriptions, mirrors and readers of jobs. */
import { createHash } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { onAbort } from '../base/abort.js';
import { hasCode } from '../base/assert.js';
import { DarxError } from '../base/errors.js';
import { digestOf, type Patch } from '../browser/patch.js';
import type { Frame, WatchItem } from '../browser/protocol.js';
import { followEvents } from '../client/follow-events.js';
import { eventToJson, partToJson, replyToJson } from '../mapping/results.js';
import { diff, patchToJson } from './diff.js';
import type { Admitted, Exchange } from './exchange.js';
import { blameAgent } from './failure.js';
import type { SharedMirrors } from './shared-mirrors.js';

type Watched<Action = WatchItem['action']> = Admitted<WatchItem & { action: Action }> & {
  /** Called when the grant has been renewed. */
  onRenewed?: () => void;
};

const RETRY_MS = 1000;

export async function serveWatches(
  exchange: Exchange,
  mirrors: SharedMirrors,
  admitted: Watched[],
): Promise<void> {
  const open = new Set(admitted);
  const stopAsking = keepAuthorized(exchange, open);
  const serve = async (watched: Watched): Promise<Frame['end']> => {
    const { item } = watched;
    try {
      if (item.action === 'job') return await readJob(exchange, watched as Watched<'job'>);
      const resumes = item.life !== undefined;
      // A page that comes back must not revive an agent that has ended.
      if (resumes) item.start = false;
      for (;;) {
        try {
          await (item.action === 'mirror'
            ? followState(exchange, mirrors, watched as Watched<'mirror'>)
            : passEvents(exchange, watched as Watched<'subscribe'>));
        } catch (error) {
          // What has once begun waits for a leader without end.
          if (!resumes || !hasCode(error, 'UNAVAILABLE', 'TIMEOUT')) throw error;
          await sleep(RETRY_MS, undefined, { signal: exchange.outlet.signal });
        }
      }
    } finally {
      open.delete(watched);
    }
  };
  await Promise.all(admitted.map((watched) => exchange.settle(watched.id, serve(watched))));
  stopAsking();
}

/**
 * Asks `authorize` again and again. Unless it agrees in time and on the same terms, the stream ends.
 * The page then comes back with its present credentials, so one that has renewed a token goes on.
 */
function keepAuthorized(exchange: Exchange, open: Set<Watched>): () => void {
  const { outlet, settings } = exchange;
  let asking = false;
  const renew = async (watched: Watched): Promise<void> => {
    const grant = await exchange.authorize(watched.item);
    if (grant.caller !== watched.grant.caller || grant.anyJob !== watched.grant.anyJob)
      return outlet.end();
    watched.grant = grant;
    watched.onRenewed?.();
  };
  const timer = setInterval(() => {
    if (asking) return outlet.end();
    asking = true;
    Promise.all(Array.from(open, renew)).then(
      () => (asking = false),
      () => outlet.end(),
    );
  }, settings.limits.reauthorizeMs).unref();
  return () => clearInterval(timer);
}

async function readJob(exchange: Exchange, { id, item, grant }: Watched<'job'>) {
  const { outlet } = exchange;
  const [job, { lastSerial }] = await exchange.job(item.name, item.job, grant);
  await outlet.send({ id });
  if (item.after === undefined) return replyToJson(await job.result().catch(blameAgent));
  // Pages that ask for parts which are yet to come share the one read that waits for the next.
  for await (const part of job.output({ after: Math.min(item.after, lastSerial) })) {
    outlet.signal.throwIfAborted();
    if (part.serial > item.after) await outlet.send({ id, ...partToJson(part) });
  }
  return {};
}

/** What the page is told of the agent's incarnation. Throws if it has followed an earlier one. */
function lifeFor(item: Watched<'subscribe' | 'mirror'>['item'], id: string): string {
  const life = createHash('sha256').update(id).digest('base64url').slice(0, 12);
  if (life === (item.life ?? life)) return life;
  throw new DarxError('UNKNOWN_AGENT', `Agent "${item.name}" has been terminated.`);
}

function passEvents(exchange: Exchange, { id, item }: Watched<'subscribe'>): Promise<never> {
  const { outlet } = exchange;
  return followEvents(exchange.task(item), {
    after: item.after,
    signal: outlet.signal,
    opened: (after, life) => outlet.write({ id, after, life: lifeFor(item, life) }),
    forward: (event, serial) => outlet.send({ id, ...eventToJson(event, serial) }),
  });
}

/** Only differences between results of `view` leave, so a change that it hides sends nothing. */
async function followState(
  exchange: Exchange,
  mirrors: SharedMirrors,
  watched: Watched<'mirror'>,
): Promise<never> {
  const { outlet } = exchange;
  const { id, item } = watched;
  const look = (state: unknown): unknown => {
    const { view } = watched.grant;
    const shown = view ? view(state) : state;
    if (!(shown instanceof Promise)) return shown;
    shown.catch(() => {});
    throw new TypeError('view must be synchronous. Await what it needs in authorize.');
  };
  let fail!: (error: unknown) => void;
  const failure = new Promise((resolve) => (fail = resolve));
  let shown: [unknown] | undefined;
  let begun = false;
  let paused = true;
  let left = false;
  const refresh = (): void => {
    if (paused || left) return;
    // A page that is behind gets all that it has missed as one change.
    if (outlet.full) return void resumeAfter(outlet.room());
    try {
      const next = look(mirror.state());
      if (!begun && item.has !== undefined) shown = recall(mirror.recent(), look, item.has);
      const patch: Patch | undefined = shown ? diff(shown[0], next) : ['set', next];
      const head = begun ? `"id":${id}` : `"id":${id},"life":"${life}"`;
      if (patch) outlet.writeJson(`{${head},"patch":${patchToJson(patch)}}`);
      else if (!begun) outlet.writeJson(`{${head}}`);
      shown = [next];
      begun = true;
    } catch (cause) {
      left = true;
      fail(new DarxError('INTERNAL', `Cannot show the state of "${item.name}".`, { cause }));
    }
  };
  const resumeAfter = async (wait?: Promise<void>): Promise<void> => {
    paused = true;
    await wait;
    paused = false;
    refresh();
  };
  const mirror = await mirrors.follow(item, { refresh, fail }, outlet.signal);
  const unlisten = onAbort(outlet.signal, () => fail(outlet.signal.reason));
  let life: string;
  try {
    outlet.signal.throwIfAborted();
    life = lifeFor(item, mirror.life);
    watched.onRenewed = refresh;
    void resumeAfter();
    throw await failure;
  } finally {
    left = true;
    unlisten();
    mirror.leave();
  }
}

/** What the page holds, if that is what its view shows of a recent state. */
function recall(
  states: readonly unknown[],
  look: (state: unknown) => unknown,
  digest: string,
): [unknown] | undefined {
  for (const state of states) {
    try {
      const shown = look(state);
      if (digestOf(shown) === digest) return [shown];
    } catch {
      // The view need not fit a state from before its user came.
    }
  }
  return undefined;
}
