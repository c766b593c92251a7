// A work queue. Run `work-queue.ts work` in a few terminals, then `work-queue.ts add 500 3000 500`.
// A job is a number of milliseconds to sleep. Kill a worker in mid-job, and another does the job.
import { setTimeout as sleep } from 'node:timers/promises';
import { connect } from 'darx';
import { DistributedQueue } from 'darx/blocks';

const [command, ...durations] = process.argv.slice(2);
const darx = await connect((process.env.DARX_CONNECT ?? '127.0.0.1:6789').split(','));
const jobs = await DistributedQueue.open<{ ms: number }>(darx, 'jobs');

if (command === 'add') {
  await jobs.addAll(durations.map((ms) => ({ ms: Number(ms) })));
  console.log(`added ${durations.length} jobs`);
} else {
  const stop = new AbortController();
  process.once('SIGINT', () => stop.abort());
  console.log('waiting for jobs');

  for await (const job of jobs.deliveries({ signal: stop.signal })) {
    console.log(`working for ${job.item.ms} ms, attempt ${job.attempt}`);
    try {
      await sleep(job.item.ms, undefined, { signal: stop.signal });
      await job.ack();
      console.log(`done with ${job.item.ms} ms`);
    } catch (error) {
      console.log(`gave up: ${(error as Error).message}`);
      await job.release();
    }
  }
}
await jobs.close();
await darx.close();
