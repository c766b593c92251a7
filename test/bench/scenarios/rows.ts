/** What it costs to read a state of many small objects. */
import { timed } from '../measure.js';
import { launchDarx } from '../subjects/darx.js';

const WAYS = ['a pass', 'JSON.stringify', 'snapshot', 'structuredClone of a plain copy'];

export async function rows(results, runs, keep) {
  const darx = keep(await launchDarx());
  const most = async () => Math.max(...(await darx.gauge('liveBytes')));
  const empty = await most();
  const task = await darx.client.startTask('Rows', 'rows', { replicas: 1 });
  await task.call.fill(100_000);
  await task.call.time('a pass');
  results.add('MB after a pass, 100,000 objects', ((await most()) - empty) / 1e6);
  for (let run = 0; run < runs; run++) {
    for (const way of WAYS)
      results.add(`CPU ms, ${way}, 100,000 objects`, await task.call.time(way));
    results.add('ms, a reply of 100,000 objects', await timed(() => task.call.all()));
  }
}
