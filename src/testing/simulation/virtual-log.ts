import type { Logger } from 'winston';
import type { Clock } from '../../base/clock.js';
import { printable, silentLog, type Log, type LogOptions } from '../../base/logger.js';
import { loadPackage } from '../../base/package-files.js';
import type { Sandbox } from '../faults/sandbox.js';
import { LOG_LEVELS } from '../log-options.js';

export function seconds(ms: number): string {
  return (ms / 1000).toFixed(4).padStart(9);
}

export function printLine(clock: Clock, level: string, source: string, message: string): void {
  const line = `${seconds(clock.monotonic())} ${level.padEnd(5)} [${source}] ${message}`;
  process.stderr.write(`${printable(line)}\n`);
}

/** Prints with virtual time, for as long as the process lives. */
export function virtualLog(sandbox: Sandbox, most: LogOptions['level'] = 'info'): Log {
  if (most === 'silent') return silentLog;
  const log = { ...silentLog };
  for (const level of LOG_LEVELS.slice(0, LOG_LEVELS.indexOf(most) + 1)) {
    log[level] = (message) => sandbox.alive && printLine(sandbox.clock, level, sandbox.id, message);
  }
  return log;
}

let template: Logger | undefined;

/** A winston logger for `ctx.log` that writes straight to its process's log, through no stream. */
export function agentLog(log: Log, agent: string): Logger {
  const winston = () => loadPackage<typeof import('winston')>('winston');
  template ??= winston().createLogger({ silent: true });
  const write = ({ level, message }: { level: string; message: unknown }): void =>
    void log[LOG_LEVELS.find((known) => known === level) ?? 'debug'](
      `${agent}: ${String(message)}`,
    );
  return Object.create(template, { write: { value: write } }) as Logger;
}
