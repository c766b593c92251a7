import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { memberNameOf, type Receiver } from '../../src/blocks/index.js';
import { simulate, type SimulationOptions, type TestCluster } from '../../src/testing/index.js';

export const MiB = 1024 * 1024;

/** A test that runs on virtual time, on servers that have no agents but the blocks'. */
export function simulated(
  scenario: (cluster: TestCluster) => Promise<unknown>,
  options: Partial<SimulationOptions> = {},
): () => Promise<void> {
  const defaults = { agents: [], varyLimits: false, latencyMs: 1 };
  return async () => void (await simulate({ ...defaults, ...options }, scenario));
}

export function range(length: number): number[] {
  return Array.from({ length }, (_, i) => i);
}

/** A promise that the test settles. */
export function gate(): { opened: Promise<void>; open(): void } {
  let open!: () => void;
  const opened = new Promise<void>((resolve) => (open = resolve));
  return { opened, open };
}

/** A receiver that writes down all that it is told. */
export function recorder(): Receiver & { log: string[] } {
  const log: string[] = [];
  return {
    log,
    receive: ({ sender, payload }) => log.push(`${memberNameOf(sender)}: ${String(payload)}`),
    viewAccepted: ({ members }) => log.push(`view ${members.map(memberNameOf).join()}`),
    suspect: (member) => log.push(`suspect ${memberNameOf(member)}`),
    block: () => log.push('block'),
    unblock: () => log.push('unblock'),
  };
}

/** A script in a process of its own, connected to the cluster. */
export class Program {
  readonly lines: string[] = [];
  readonly exited: Promise<number | null>;
  private readonly child;

  constructor(
    private readonly cluster: TestCluster,
    script: URL,
    ...args: string[]
  ) {
    this.child = spawn(process.execPath, ['--import=tsx', fileURLToPath(script), ...args], {
      env: { ...process.env, DARX_CONNECT: cluster.addresses.join() },
      stdio: ['pipe', 'pipe', 'inherit'],
    });
    createInterface({ input: this.child.stdout }).on('line', (line) => this.lines.push(line));
    this.exited = once(this.child, 'close').then(([code]) => code);
  }

  get input() {
    return this.child.stdin;
  }

  async says(pattern: RegExp): Promise<string> {
    try {
      return await this.cluster.until(() => this.lines.find((line) => pattern.test(line)));
    } catch (cause) {
      throw new Error(`No line matches ${pattern} in:\n${this.lines.join('\n')}`, { cause });
    }
  }

  kill(signal: NodeJS.Signals = 'SIGKILL'): Promise<number | null> {
    this.child.kill(signal);
    return this.exited;
  }
}
