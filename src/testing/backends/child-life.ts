import { fork, spawn, type ChildProcess } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { pathToFileURL } from 'node:url';
import { DarxError } from '../../base/errors.js';
import { entryModule, resolvePackage, runsFromSource } from '../../base/package-files.js';
import type { Conditions } from '../faults/conditions.js';
import type { ReplicantState } from '../options.js';
import { unsupported, type Ending, type Life } from './backend.js';
import { claimFile, type ChildLaunch, type Notice, type Order } from './child-protocol.js';

/** A life in a child process, which real signals kill, pause and stop. */
export class ChildLife implements Life {
  readonly started: Promise<string | undefined>;
  readonly pid: number | undefined;
  onEnd: ((ending: Ending) => void) | undefined;
  private readonly child: ChildProcess;
  private readonly gone: Promise<unknown>;
  private readonly asked = new Map<number, { order: Order; answer(result?: unknown): void }>();
  private lastOrder = 0;
  private paused = false;
  private doomed = false;
  private exited = false;
  private failure: unknown;

  constructor(
    private readonly start: ChildLaunch,
    private readonly conditions: Conditions,
  ) {
    if (typeof start.launch.agents !== 'string') {
      const wayOut = 'Give the path of an agents module as `agents`';
      throw unsupported('process', 'send classes to a child process', wayOut);
    }
    this.child = fork(entryModule('testing/backends/child'), {
      execArgv: runsFromSource() ? ['--import', sourceLoader()] : [],
      serialization: 'advanced',
    });
    this.pid = this.child.pid;
    this.child.on('message', (notice: Notice) => this.hear(notice));
    this.child.on('error', (error) => (this.failure ??= error));
    const exit = new Promise<void>((resolve) => {
      this.child.once('close', (code, signal) => resolve(this.mourn(signal ?? `code ${code}`)));
    });
    this.gone = Promise.all([exit, guard(this.child)]);
    void this.heed();
    this.started = this.ask<string>({ op: 'start', start });
  }

  crashSilently(): void {
    throw unsupported('process', 'crash a server silently', 'Pause it, or use another back end');
  }

  async release(): Promise<void> {
    this.doomed = true;
    this.child.kill('SIGKILL');
    await this.gone;
  }

  async stop(): Promise<void> {
    this.doomed = true;
    this.child.kill('SIGTERM');
    await this.gone;
  }

  pause(): void {
    if (process.platform === 'win32') {
      throw unsupported('process', 'pause a process on Windows', 'Use another back end');
    }
    this.paused = true;
    this.child.kill('SIGSTOP');
    for (const { order, answer } of this.asked.values()) if (order.op !== 'start') answer();
  }

  resume(): void {
    this.paused = false;
    this.child.kill('SIGCONT');
  }

  busy(ms: number): Promise<void> {
    return this.ask({ op: 'busy', ms });
  }

  succumb(): Promise<void> {
    return this.ask({ op: 'succumb' });
  }

  inspect(agent: string, withState: boolean): Promise<ReplicantState | undefined> {
    return this.ask({ op: 'inspect', agent, withState });
  }

  breakStreams(one: string, other: string | undefined): Promise<void> {
    return this.ask({ op: 'break', one, other });
  }

  heed(): Promise<void> {
    return this.ask({ op: 'heed', conditions: this.conditions.data });
  }

  /** A paused child gets the order when it wakes, and only a start is waited for that long. */
  private ask<T>(order: Order): Promise<T | undefined> {
    return new Promise((resolve) => {
      if (this.exited) return resolve(undefined);
      const serial = ++this.lastOrder;
      // A failure to send means that the child is dying, and its exit answers all orders.
      this.child.send({ serial, order }, () => {});
      if (this.paused) resolve(undefined);
      else this.asked.set(serial, { order, answer: resolve as (result?: unknown) => void });
    });
  }

  private hear(notice: Notice): void {
    if ('failure' in notice) {
      this.failure = new DarxError(notice.failure.code, notice.failure.message);
    } else if (!this.failure) {
      this.asked.get(notice.answers)?.answer(notice.result);
      this.asked.delete(notice.answers);
    }
  }

  private mourn(how: string): void {
    this.exited = true;
    const trap = this.conditions.traps.find(({ serial }) => {
      const file = claimFile(this.start.claims, serial);
      return existsSync(file) && readFileSync(file, 'utf8') === String(this.pid);
    })?.serial;
    // A test may send SIGKILL by itself, with `pidOf`, or SIGTERM, which ends in code 0.
    if (!this.doomed && how !== 'SIGKILL' && how !== 'code 0') {
      const message = `The process of ${this.start.launch.id} ended with ${how}. See its output.`;
      this.failure ??= new DarxError('UNAVAILABLE', message);
    }
    this.onEnd?.({ trap, error: this.failure });
    for (const { answer } of this.asked.values()) answer();
  }
}

/** Run from its TypeScript sources, darx needs the same loader in the child as in the tests. */
function sourceLoader(): string {
  return pathToFileURL(resolvePackage('tsx')).href;
}

/**
 * A child that is paused or stuck in a loop cannot notice that this process died. A shell can: its
 * input closes, and it kills the child. Resolves once the shell has gone too.
 */
function guard(child: ChildProcess): Promise<unknown> | undefined {
  if (child.pid === undefined || process.platform === 'win32') return undefined;
  const shell = spawn('/bin/sh', ['-c', `read _; kill -9 ${child.pid}`], {
    stdio: ['pipe', 'ignore', 'ignore'],
    detached: true,
  });
  child.once('exit', () => shell.kill('SIGKILL'));
  return new Promise((resolve) => shell.once('close', resolve).once('error', resolve));
}
