import { storiesOf } from '../story.js';

/** Stories that run once with a named agent and once with a keyed one, which `agent(key)` gives. */
export function storiesOfBoth(Class, ...others) {
  const story = storiesOf(Class, ...others);
  return (title, scenario, options?) => {
    story(title, (set) => scenario({ ...set, agent: (key) => set.start(Class, key) }), options);
    story(
      `${title}, in a shard`,
      (set) => {
        Class.replication = { strategy: set.strategy, shards: 1 };
        return scenario({ ...set, agent: async (key) => set.client.task(Class, key) });
      },
      options,
    );
  };
}

export const reaches = (cluster, job, state) =>
  cluster.until(async () => (await job.status()).state === state);

export async function partsOf(job, after = 0) {
  const parts = [];
  for await (const part of job.output({ after })) parts.push(part);
  return parts;
}

/** The values that no later part retracts. */
export function standing(parts) {
  const retracted = new Set(parts.flatMap(({ retracts = [] }) => retracts));
  return parts
    .filter((part) => 'value' in part && !retracted.has(part.serial))
    .map(({ value }) => value);
}
