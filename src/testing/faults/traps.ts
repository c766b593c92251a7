import { DarxError } from '../../base/errors.js';
import type { CrashPoint } from '../options.js';
import type { ArmedTrap, Conditions } from './conditions.js';

export const CRASH_POINTS: readonly CrashPoint[] = [
  'before-handler',
  'after-handler',
  'partial-replication',
  'before-reply',
  'mid-takeover',
  'mid-transfer',
];

/** The cluster's end of its traps. Servers find the armed ones among the conditions. */
export class Traps {
  private readonly onSprung = new Map<number, (server: string) => void>();
  private lastSerial = 0;

  constructor(private readonly conditions: Conditions) {}

  /** `sprung` resolves with the id of the server that crashed. */
  arm(
    point: CrashPoint,
    agent: string | undefined,
    server: string | undefined,
  ): { serial: number; sprung: Promise<string> } {
    if (!CRASH_POINTS.includes(point)) {
      const message = `There is no crash point "${point}". Use one of ${CRASH_POINTS.join(', ')}.`;
      throw new DarxError('INVALID_ARGUMENT', message);
    }
    const serial = ++this.lastSerial;
    this.conditions.traps.push({ serial, point, agent, server });
    return { serial, sprung: new Promise((resolve) => this.onSprung.set(serial, resolve)) };
  }

  /** Tells the test that a server has crashed in the trap. Returns it, if it was still armed. */
  spring(serial: number, server: string): ArmedTrap | undefined {
    const trap = this.conditions.traps.find((armed) => armed.serial === serial);
    this.onSprung.get(serial)?.(server);
    this.disarm(serial);
    return trap;
  }

  disarm(serial: number): void {
    this.conditions.traps = this.conditions.traps.filter((trap) => trap.serial !== serial);
    this.onSprung.delete(serial);
  }

  disarmAll(): void {
    this.conditions.traps = [];
    this.onSprung.clear();
  }
}
