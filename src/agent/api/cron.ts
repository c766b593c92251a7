import { messageOf } from '../../base/assert.js';
import { checkKeys, checkName } from '../../base/check.js';
import { DarxError } from '../../base/errors.js';
import { loadPackage } from '../../base/package-files.js';
import type { TaskContext } from './task-context.js';

export type CronSchedule = Parameters<TaskContext['cron']>[0];

export type StoredCron = [expression: string, timeZone: string];

/** The first tick after a time, unless there is none. */
export function nextTick([expression, timeZone]: StoredCron, after: number): number | undefined {
  // Loaded on first use, which no client comes to.
  const { Cron } = loadPackage<typeof import('croner')>('croner');
  const zone = timeZone === 'UTC' ? { utcOffset: 0 } : { timezone: timeZone };
  return new Cron(expression, zone).nextRun(new Date(after))?.getTime();
}

/** Returns the schedule as it is stored, and its first tick. */
export function checkCron(schedule: CronSchedule, now: number): [cron: StoredCron, dueAt: number] {
  const { expression, timeZone = 'UTC' } =
    typeof schedule === 'object' && schedule !== null
      ? checkKeys('A cron schedule', schedule, ['expression', 'timeZone'])
      : { expression: schedule };
  const cron: StoredCron = [
    checkName('A cron expression', expression),
    checkName('A time zone', timeZone),
  ];
  try {
    if (timeZone !== 'UTC') new Intl.DateTimeFormat('en', { timeZone });
  } catch {
    const text = `There is no time zone "${timeZone}". Give an IANA name, such as "Europe/Paris".`;
    throw new DarxError('INVALID_ARGUMENT', text);
  }
  let why = 'it never comes due';
  try {
    // The library would take a date for a schedule with one tick.
    const dueAt = expression.includes(':') ? undefined : nextTick(cron, now);
    if (dueAt !== undefined) return [cron, dueAt];
    if (expression.includes(':')) why = 'it is a time of day or a date';
  } catch (error) {
    why = messageOf(error).replace(/^CronPattern: |\.$/g, '');
  }
  const text = `Cannot use the cron expression "${expression}": ${why}. Give minute, hour, day, month and weekday, as in "0 8 * * 1-5".`;
  throw new DarxError('INVALID_ARGUMENT', text);
}
