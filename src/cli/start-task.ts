import type { DarxClient, RemoteTask } from '../index.js';
import type { TaskEntry } from './config/settings.js';
import { usageError } from './failure.js';

/** Starts the agent, or finds it running. */
export async function startTask(darx: DarxClient, entry: TaskEntry): Promise<RemoteTask> {
  const { type, name, input, replicas, minInSync, criticality } = entry;
  const strategy = await strategyOf(entry.strategy, entry.updateEveryMs);
  const task = await darx.startTask(type, name, { input, replicas, minInSync, strategy });
  if (criticality !== undefined) await task.setCriticality(criticality);
  return task;
}

/** A strategy's name, or for periodic updates an instance. */
export async function strategyOf<Name extends string | undefined>(
  name: Name,
  updateEveryMs: number | undefined,
) {
  if (updateEveryMs === undefined) return name;
  if ((name ?? 'passive') !== 'passive') {
    throw usageError(`--update-every goes with the passive strategy only, not with ${name}.`);
  }
  const { PassiveReplicationStrategy } = await import('../index.js');
  return new PassiveReplicationStrategy({ updateEveryMs });
}
