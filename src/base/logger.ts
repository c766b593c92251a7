import type { Logform, Logger } from 'winston';
import { loadPackage } from './package-files.js';

/** The part of a winston logger that darx itself writes to. */
export type Log = Record<'error' | 'warn' | 'info' | 'debug', (message: string) => unknown>;

/** How a process logs. Lines go to standard error. */
export interface LogOptions {
  level?: 'error' | 'warn' | 'info' | 'debug' | 'silent';
  format?: 'text' | 'json';
}

/** @internal */
export const silentLog: Log = { error() {}, warn() {}, info() {}, debug() {} };

/** @internal Spells out control characters, so that a name cannot steer a terminal. */
export function printable(text: string): string {
  return text.replace(
    /[\p{Cc}\u202a-\u202e\u2066-\u2069]/gu,
    (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

function textOf({
  timestamp,
  level,
  message,
  source,
  agent,
  ...rest
}: Logform.TransformableInfo): string {
  const fields = JSON.stringify(rest, (_, value: unknown) =>
    typeof value === 'bigint' ? String(value) : value,
  );
  const who = agent === undefined ? source : `${source} ${agent}`;
  const time = String(timestamp).slice(11, 23);
  return printable(
    `${time} ${level.padEnd(5)} [${who}] ${message}${fields === '{}' ? '' : ` ${fields}`}`,
  );
}

/** @internal A line as a logger would write it, for a thread that has no time to load winston. */
export function logLine(
  source: string,
  level: string,
  message: string,
  format: LogOptions['format'],
): string {
  const entry = { level, message, source, timestamp: new Date().toISOString() };
  return `${format === 'json' ? JSON.stringify(entry) : textOf(entry)}\n`;
}

/** @internal `source` is the server's id, or what else tells this process's lines from others. */
export function createLogger(source: string, options: LogOptions = {}): Logger {
  // Loaded on first use, since a client that does not log should not pay for winston.
  const winston = loadPackage<typeof import('winston')>('winston');
  const { combine, timestamp, json, printf } = winston.format;
  const level = options.level ?? 'info';
  return winston.createLogger({
    level: level === 'silent' ? 'error' : level,
    silent: level === 'silent',
    defaultMeta: { source },
    format: combine(timestamp(), options.format === 'json' ? json() : printf(textOf)),
    transports: [new winston.transports.Stream({ stream: process.stderr })],
  });
}
