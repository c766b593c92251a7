import type { Job, JobStatus } from '../agent/api/job.js';
import { splitName } from '../agent/api/keys.js';
import { isShardName } from '../agent/shard/shard-name.js';
import { checkKeys, checkName, invalid } from '../base/check.js';
import type { Frame, MessageItem, Target, WatchItem } from '../browser/protocol.js';
import { taskByName } from '../client/by-name.js';
import type { DarxClient } from '../client/client.js';
import type { RemoteTask } from '../client/remote-task.js';
import { failureForPage, Refusal } from './failure.js';
import type { Grant, Settings } from './options.js';
import type { Outlet } from './outlet.js';

/** An item that is allowed, and its place in the request. */
export interface Admitted<Item> {
  readonly id: number;
  readonly item: Item;
  grant: Grant<unknown>;
}

/** One request and its response: who may do what, and how each item ends. */
export class Exchange {
  constructor(
    readonly client: DarxClient,
    readonly settings: Settings,
    private readonly request: Request,
    readonly outlet: Outlet,
  ) {}

  /** Throws FORBIDDEN unless the application allows the item. */
  async authorize(item: MessageItem | WatchItem): Promise<Grant<unknown>> {
    const { authorize, report } = this.settings;
    const { action, name } = item;
    const { type, key } = splitName(name) ?? {};
    const handler = 'handler' in item ? item.handler : undefined;
    try {
      const access = { request: this.request, action, name, type, key, handler };
      const verdict = !isShardName(name) && (await authorize(access));
      if (verdict) return checkGrant(verdict);
    } catch (error) {
      report(error);
    }
    throw new Refusal('FORBIDDEN', `The gateway does not allow this ${action} on "${name}".`, 403);
  }

  /** What it is asked ends with the response. */
  task({ name, start }: Target): RemoteTask {
    return taskByName(this.client, name, start).with({ signal: this.outlet.signal });
  }

  /** The job and its status, if the grant covers it. */
  async job(name: string, id: string, grant: Grant<unknown>): Promise<[Job, JobStatus]> {
    const job = this.task({ name, start: false }).job(id);
    const status = await job.status();
    if (grant.anyJob || status.caller === grant.caller) return [job, status];
    throw new Refusal('FORBIDDEN', 'Another caller has begun this job.');
  }

  /** Sends an item's last frame. */
  async settle(id: number, work: Promise<Frame['end']>): Promise<void> {
    const { outlet, client, settings } = this;
    try {
      await outlet.send({ id, end: await work });
    } catch (thrown) {
      // The page tries again, on another gateway or on this one's successor.
      if (client.signal.aborted) outlet.end();
      if (outlet.signal.aborted) return;
      await outlet.send({ id, error: failureForPage(thrown, settings.report) });
    }
  }
}

/** A misspelt `view` would show everything, and a `Response` that was meant to refuse would allow. */
function checkGrant(verdict: Grant<unknown> | true): Grant<unknown> {
  if (verdict === true) return {};
  const what = 'What authorize gives';
  if (Object.prototype.toString.call(verdict) !== '[object Object]')
    throw invalid(what, 'true, false or an object such as { caller }', verdict);
  const { caller, view, anyJob } = checkKeys(what, verdict, ['caller', 'view', 'anyJob']);
  if (caller !== undefined) checkName('A caller', caller);
  if (view !== undefined && typeof view !== 'function') throw invalid('view', 'a function', view);
  return { caller, view, anyJob: anyJob === true };
}
