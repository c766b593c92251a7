import { systemClock } from '../../src/base/clock.js';
import type { Env } from '../../src/base/env.js';
import type { DarxError } from '../../src/base/errors.js';
import { DEFAULT_LIMITS } from '../../src/base/limits.js';
import { silentLog } from '../../src/base/logger.js';
import { seededRandom } from '../../src/base/random.js';
import type { NameRecord, NameService, NameWatcher } from '../../src/naming/name-service.js';
import { until } from '../support/until.js';

export const env: Env = {
  clock: systemClock,
  random: seededRandom('names'),
  limits: { ...DEFAULT_LIMITS, suspectMinMs: DEFAULT_LIMITS.suspectMaxMs },
  log: silentLog,
};

/** Timers fire twenty times as soon, for tests that wait for a deadline to pass. */
export const hastyEnv: Env = {
  ...env,
  clock: { ...systemClock, after: (ms, callback) => systemClock.after(ms / 20, callback) },
};

/** Waits for an answer ten times as long, for tests in which nothing fails on a loaded machine. */
export const patientEnv: Env = {
  ...env,
  clock: {
    ...systemClock,
    after: (ms, callback) => systemClock.after(ms >= 250 ? ms * 10 : ms, callback),
  },
};

export const bytes = (text: string): Uint8Array => Buffer.from(text);
export const text = (value: Uint8Array | undefined): string | undefined =>
  value && Buffer.from(value).toString();

// For test/storage.

/** Repeats a call for as long as the service is out of reach, as a server does. */
export async function persist<T>(call: () => Promise<T>): Promise<T> {
  for (;;) {
    try {
      return await call();
    } catch (error) {
      if ((error as DarxError).code !== 'UNAVAILABLE') throw error;
    }
  }
}

/** Keeps a copy of the service's map, and notes what breaks a watcher's contract. */
export class Copy implements NameWatcher {
  records = new Map<string, NameRecord>();
  readonly changes: [key: string, value: string | undefined][] = [];
  readonly faults: string[] = [];
  resets = 0;
  revision = 0;

  static async of(names: NameService): Promise<Copy> {
    const copy = new Copy();
    names.watch(copy);
    await until(() => copy.resets > 0);
    return copy;
  }

  reset(records: NameRecord[], revision: number): void {
    this.resets++;
    this.revision = revision;
    this.records = new Map(records.map((record) => [record.key, record]));
    if (this.records.size < records.length) this.faults.push('a reset holds a key twice');
    if (records.some((one) => one.revision > revision)) this.faults.push('a reset is torn');
  }

  change(key: string, value: Uint8Array | undefined, revision: number): void {
    if (this.resets === 0) this.faults.push('a change came before the reset');
    if (revision < this.revision) this.faults.push(`${key} changed out of order`);
    if (revision <= (this.records.get(key)?.revision ?? 0)) this.faults.push(`${key} came twice`);
    this.revision = revision;
    this.changes.push([key, text(value)]);
    if (value) this.records.set(key, { key, value, revision });
    else this.records.delete(key);
  }

  text(key: string): string | undefined {
    return text(this.records.get(key)?.value);
  }
}
