/** A subject has `write(caller)`, which resolves once 64 new bytes are replicated. */
import { setTimeout as sleep } from 'node:timers/promises';

const PAYLOADS = Array.from({ length: 1021 }, (_, i) => String(i).padEnd(64, '.'));
let lastPayload = 0;

/** Differs from the one before, so that no write is a no-op. */
export const payload = () => PAYLOADS[(lastPayload = (lastPayload + 1) % PAYLOADS.length)];

export const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];

/** Keeps `width` writes in flight until the returned function is called. */
export function drive(subject, width, onReply) {
  let running = true;
  const loops = Promise.all(
    Array.from({ length: width }, async (_, caller) => {
      while (running) {
        await subject.write(caller);
        onReply(caller);
      }
    }),
  );
  loops.catch(() => (running = false));
  return () => ((running = false), loops);
}

/** Writes a second. */
export async function throughput(subject, ms, width = 256) {
  let replies = 0;
  const began = performance.now();
  const stop = drive(subject, width, () => replies++);
  await sleep(ms);
  await stop();
  return (1000 * replies) / (performance.now() - began);
}

/** The median, in ms, of writes made one at a time. */
export async function latency(subject, ms) {
  const times = [];
  for (let at = performance.now(), end = at + ms; at < end;) {
    await subject.write(0);
    times.push(-at + (at = performance.now()));
  }
  return median(times);
}

/** The longest that any caller waits for one write, in ms, around a fault. */
export async function longestPause(subject, fault, { callers = 16, afterMs = 500 } = {}) {
  const last = Array(callers).fill(performance.now());
  let longest = 0;
  const stop = drive(subject, last.length, (caller) => {
    const now = performance.now();
    longest = Math.max(longest, now - last[caller]);
    last[caller] = now;
  });
  await sleep(500);
  longest = 0;
  await fault();
  await sleep(afterMs);
  await stop();
  return longest;
}

/** Runs `work` on each of `count` numbers, `width` at a time. */
export async function each(count, work, width = 256) {
  let next = 0;
  const worker = async () => {
    while (next < count) await work(next++);
  };
  await Promise.all(Array.from({ length: width }, worker));
}

export async function timed(work) {
  const began = performance.now();
  await work();
  return performance.now() - began;
}

export async function until(condition) {
  for (const deadline = Date.now() + 300_000; !(await condition()); await sleep(50)) {
    if (Date.now() > deadline) throw new Error(`Gave up waiting for ${condition}`);
  }
}
