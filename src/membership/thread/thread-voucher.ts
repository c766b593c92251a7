/** The main thread's end of a voucher that runs in a worker thread. */
import { fileURLToPath } from 'node:url';
import { Worker } from 'node:worker_threads';
import { messageOf } from '../../base/assert.js';
import type { Env } from '../../base/env.js';
import { entryModule, runsFromSource } from '../../base/package-files.js';
import type { Identity, Voucher } from '../../base/voucher.js';
import type { SecurityOptions } from '../../transport/security.js';
import { pulseMs } from '../vouching.js';
import { Shared, Slot, sharedNow, type Order, type Settings, type WorkerData } from './shared.js';

/** The thread would slow the server's start, so it waits this long, or for the first handler. */
const START_DELAY_MS = 500;

/** Loaders that were given on the command line do not reach a worker. */
const FROM_SOURCE = `const { file } = require('node:worker_threads').workerData;
const requireHere = require('node:module').createRequire(file);
requireHere('tsx/cjs');
requireHere(file);`;

export class ThreadVoucher implements Voucher {
  private readonly settings: Settings;
  private readonly shared = new Shared();
  private readonly numbers = this.shared.numbers;
  /** Set from `start` until the thread is made. */
  private pending: { identity: Identity; orders: Order[]; timer: NodeJS.Timeout } | undefined;
  private worker: Worker | undefined;
  private pulse: NodeJS.Timeout | undefined;

  constructor(
    private readonly env: Env,
    {
      token,
      serverToken,
      tls,
      log,
      endsProcess,
    }: SecurityOptions & Pick<Settings, 'log' | 'endsProcess'>,
  ) {
    // Only what the thread needs, since the rest cannot be copied to it.
    this.settings = { security: { token, serverToken, tls }, limits: env.limits, log, endsProcess };
  }

  get blockedMs(): number {
    return this.numbers[Slot.blockedMs]!;
  }

  get debugged(): boolean {
    return this.numbers[Slot.debugged] === 1;
  }

  start(identity: Identity): void {
    const inspector = process.features.inspector
      ? process.getBuiltinModule('node:inspector')
      : undefined;
    const pulse = (): void => {
      this.numbers[Slot.pulsedAt] = sharedNow();
      this.numbers[Slot.debugged] = inspector?.url() === undefined ? 0 : 1;
    };
    pulse();
    this.pulse = setInterval(pulse, pulseMs(this.settings.limits)).unref();
    const timer = setTimeout(() => this.spawn(), START_DELAY_MS).unref();
    this.pending = { identity, orders: [], timer };
    if (this.debugged) this.spawn();
  }

  meet(id: string, address: string, run: string): void {
    this.order([id, address, run]);
  }

  forget(id: string): void {
    this.order([id]);
  }

  enter(agent: string, handler: string): void {
    if (this.pending) this.spawn();
    this.shared.agent.write(agent);
    this.shared.handler.write(handler);
    this.numbers[Slot.handlers]!++;
    this.numbers[Slot.inHandler] = 1;
  }

  leave(): void {
    this.numbers[Slot.inHandler] = 0;
  }

  close(): void {
    clearInterval(this.pulse);
    clearTimeout(this.pending?.timer);
    void this.worker?.terminate();
    this.pending = this.worker = undefined;
  }

  private order(order: Order): void {
    this.pending?.orders.push(order);
    this.worker?.postMessage(order);
  }

  private spawn(): void {
    const { identity, orders, timer } = this.pending!;
    clearTimeout(timer);
    this.pending = undefined;
    try {
      this.worker = newWorker({ ...this.settings, identity, memory: this.shared.memory });
    } catch (error) {
      return this.fail(error);
    }
    this.worker.on('error', (error) => this.fail(error)).unref();
    for (const order of orders) this.order(order);
  }

  private fail(error: unknown): void {
    const { suspectMinMs } = this.settings.limits;
    this.close();
    this.env.log.warn(
      `The thread that vouches for this server cannot run, so a handler that blocks for ${suspectMinMs} ms will cost it its agents: ${messageOf(error)}`,
    );
  }
}

function newWorker(data: WorkerData): Worker {
  const file = fileURLToPath(entryModule('membership/thread/worker'));
  return new Worker(runsFromSource() ? FROM_SOURCE : file, {
    name: 'darx voucher',
    eval: runsFromSource(),
    workerData: { ...data, file },
    // What the program preloads, such as tracing, has no business here.
    execArgv: [],
    env: { ...process.env, NODE_OPTIONS: '' },
    resourceLimits: { maxYoungGenerationSizeMb: 2 },
  });
}
