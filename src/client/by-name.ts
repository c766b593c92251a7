/** For callers that have only text for an agent and a handler: the command line, HTTP and the like. */
import type { Job } from '../agent/api/job.js';
import { splitName } from '../agent/api/keys.js';
import { invalid } from '../base/check.js';
import { DarxError } from '../base/errors.js';
import type { DarxClient } from './client.js';
import type { RemoteTask } from './remote-task.js';

/** With `start` it is a keyed agent, which its first message starts. */
export function taskByName(client: DarxClient, name: string, start: boolean): RemoteTask {
  if (!start) return client.findTask(name);
  const parts = splitName(name);
  if (!parts) throw invalid('The name of an agent that a message starts', 'Type/key', name);
  return client.task(parts.type, parts.key);
}

export async function beginByName(
  task: RemoteTask,
  handler: string,
  args: unknown[],
): Promise<Job> {
  const begin = task.begin[handler];
  if (begin) return begin(...args);
  const text = `"${handler}" cannot be begun as a job, since JavaScript gives that name a meaning.`;
  throw new DarxError('UNKNOWN_HANDLER', text, { outcome: 'not-handled' });
}
