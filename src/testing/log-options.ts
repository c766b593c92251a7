import type { LogOptions } from '../base/logger.js';

/** Most urgent first. */
export const LOG_LEVELS = ['error', 'warn', 'info', 'debug'] as const;

/** A test cluster is silent unless the options or `DARX_LOG` say otherwise. */
export function logOptions(log: LogOptions = {}): LogOptions {
  const level = LOG_LEVELS.find((one) => one === process.env.DARX_LOG);
  return { ...log, level: level ?? log.level ?? 'silent' };
}
