import type { Job } from '../agent/api/job.js';
import { checkKeys } from '../base/check.js';
import { DarxError } from '../base/errors.js';
import type { DarxClient } from '../client/client.js';
import { followEvents } from '../client/follow-events.js';
import type { KeyedTask } from '../client/status.js';
import { blameHandler, describeFailure } from '../mapping/failure.js';
import { labelsFromText } from '../mapping/labels.js';
import { eventToJson, partToJson, replyToJson } from '../mapping/results.js';
import type { EventStream } from './event-stream.js';
import { HTTP_LIMITS } from './limits.js';
import { json, type Incoming, type Reply, type Route } from './listener.js';
import { agentRoute, countIn, resumeAfter, taskOf } from './request.js';

/** The id of a job's last event. A browser that comes back with it is told to stop. */
const END = 'end';
const LISTED_BY_DEFAULT = 100;

/** The routes that list agents, and follow their jobs and events. */
export function readRoutes(client: DarxClient): Route[] {
  const jobOf = (incoming: Incoming): Job => {
    const [name = '', id = ''] = incoming.params;
    return taskOf(client, name, incoming, countIn(incoming.query, 'timeoutMs', 1)).job(id);
  };
  return [
    { method: 'GET', path: /^\/v1\/agents$/, answer: (incoming) => list(client, incoming) },
    agentRoute('GET', 'events', (incoming) => events(client, incoming)),
    agentRoute('GET', 'jobs/*', async (incoming) => json(await jobOf(incoming).status())),
    agentRoute('GET', 'jobs/*/result', async (incoming) =>
      json(replyToJson(await jobOf(incoming).result().catch(blameHandler))),
    ),
    agentRoute('GET', 'jobs/*/output', (incoming) =>
      incoming.headers['last-event-id'] === END
        ? { status: 204, type: 'text/plain', text: '' }
        : output(jobOf(incoming), resumeAfter(incoming) ?? 0),
    ),
  ];
}

async function list(client: DarxClient, { query, signal }: Incoming): Promise<Reply> {
  const known = ['type', 'prefix', 'label', 'after', 'limit'];
  const { type, prefix, after } = checkKeys('The parameters', Object.fromEntries(query), known);
  if (type === undefined)
    throw new DarxError('INVALID_ARGUMENT', 'Say which type to list: /v1/agents?type=Cart');
  const limit = countIn(query, 'limit', 1, HTTP_LIMITS.listed) ?? LISTED_BY_DEFAULT;
  const labels = labelsFromText(query.getAll('label'));
  const agents: KeyedTask[] = [];
  for await (const agent of client.tasks({ type, prefix, labels, after, signal })) {
    if (agents.length === limit) return json({ agents, next: agents.at(-1)?.key });
    agents.push(agent);
  }
  return json({ agents });
}

function output(job: Job, after: number): EventStream {
  return async (send) => {
    // An unknown job gets its status, and a quiet one its headers at once.
    await job.status();
    await send({ id: after });
    for await (const part of job.output({ after }))
      await send({ id: part.serial, data: partToJson(part) });
    const { state } = await job.status();
    const outcome = await job
      .result()
      .catch(blameHandler)
      .then(replyToJson, (thrown: unknown) => {
        if (state === 'done') throw thrown;
        return { error: describeFailure(thrown) };
      });
    await send({ event: END, id: END, data: { state, ...outcome } });
  };
}

function events(client: DarxClient, incoming: Incoming): EventStream {
  const [name = ''] = incoming.params;
  const { signal } = incoming;
  const task = taskOf(client, name, incoming);
  const after = resumeAfter(incoming);
  return (send) =>
    followEvents(task, {
      after,
      signal,
      opened: (id) => send({ id }),
      forward: (event, id) => send({ id, data: eventToJson(event, id) }),
    });
}
