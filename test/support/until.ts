import { setTimeout as sleep } from 'node:timers/promises';

/**
 * Polls on real time until `look` gives something truthy, and resolves with that. By default it
 * gives up just before mocha would. On virtual time, use `cluster.until`.
 */
export async function until<T>(
  look: () => T | Promise<T>,
  { goal = String(look), timeoutMs = 55_000, everyMs = 5 } = {},
): Promise<NonNullable<T>> {
  const deadline = performance.now() + timeoutMs;
  for (;;) {
    const found = await look();
    if (found) return found;
    if (performance.now() > deadline) throw new Error(`Waited in vain for ${goal}`);
    await sleep(everyMs);
  }
}
