/** The main module of a voucher's thread. It watches the pulse of the main thread. */
import { write } from 'node:fs';
import { parentPort, workerData } from 'node:worker_threads';
import { systemClock } from '../../base/clock.js';
import { logLine, silentLog } from '../../base/logger.js';
import { Credentials } from '../../transport/credentials.js';
import { dial } from '../../transport/dial.js';
import type { Access } from '../../transport/network.js';
import { Vouching, pulseMs } from '../vouching.js';
import { endProcess, mainStack } from './main-thread.js';
import { Shared, Slot, sharedNow, type Order, type WorkerData } from './shared.js';

/** A shorter spell is not worth a line of the log. */
const TELL_AFTER_MS = 1000;
/** Lets the last line reach a log that is a pipe. */
const LAST_WORDS_MS = 100;

const { identity, security, limits, log, endsProcess, memory } = workerData as WorkerData;
const shared = new Shared(memory);
const { numbers } = shared;
const credentials = new Credentials(security);
const vouching = new Vouching(
  { clock: systemClock, random: Math.random, limits, log: silentLog },
  { dial: (address: string, access: Access) => dial(address, access, credentials) },
  identity,
);
const everyMs = pulseMs(limits);

/** One stretch in which the main thread has neither pulsed nor begun a handler. */
let spell = { pulsedAt: 0, handlers: 0, ms: 0 };
let lookedAt = sharedNow();

function look(): void {
  const now = sharedNow();
  // Time in which this thread did not run either is a pause of the process, and no handler's fault.
  const ranMs = Math.min(now - lookedAt, 4 * everyMs);
  const [pulsedAt, handlers] = [numbers[Slot.pulsedAt]!, numbers[Slot.handlers]!];
  const overdueMs = now - pulsedAt - 1.5 * everyMs;
  lookedAt = now;
  setTimeout(look, overdueMs < 0 ? Math.ceil(-overdueMs) : everyMs);
  if (overdueMs < 0) return;
  if (pulsedAt !== spell.pulsedAt || handlers !== spell.handlers) {
    spell = { pulsedAt, handlers, ms: 0 };
  }
  const debugged = numbers[Slot.debugged] === 1;
  const before = spell.ms;
  spell.ms += ranMs;
  numbers[Slot.blockedMs]! += ranMs;
  vouching.vouch(spell.ms, debugged);
  if (debugged) return;

  const reaches = (ms: number): boolean => before < ms && spell.ms >= ms;
  const { busyMs, stuckMs } = limits;
  if (endsProcess && reaches(stuckMs)) {
    void tell('error', stuckMs, 'That is the limit stuckMs, so the process ends.').finally(() =>
      setTimeout(endProcess, LAST_WORDS_MS),
    );
  } else if (reaches(busyMs)) {
    void tell('warn', busyMs, 'That is the limit busyMs, so other servers may take its agents.');
  } else if (reaches(TELL_AFTER_MS)) {
    const advice = 'All its agents wait. Move long computations to a worker thread, in an effect.';
    void tell('warn', TELL_AFTER_MS, advice);
  }
}

async function tell(level: 'warn' | 'error', ms: number, consequence: string): Promise<void> {
  if (log?.level === 'silent' || (log?.level === 'error' && level === 'warn')) return;
  const culprit = numbers[Slot.inHandler]
    ? ` by the handler ${shared.handler.read()} of agent "${shared.agent.read()}"`
    : await mainStack().then((stack) => stack && ` ${stack}`);
  const text = `Server ${identity.id} has been blocked for ${ms} ms${culprit}. ${consequence}`;
  // A worker's `process.stderr` goes through the main thread. A log that is full must not block this one.
  write(2, logLine(identity.id, level, text, log?.format), () => {});
}

parentPort!.on('message', (order: Order) =>
  order.length === 1 ? vouching.forget(...order) : vouching.meet(...order),
);
look();
