/**
 * Cleans up after a launcher that is killed with SIGKILL. A child ends itself when its channel to
 * the launcher closes, but one that is paused or stuck in a loop cannot. So a small shell reads the
 * current pids from a pipe, and kills the last that it read when the pipe closes.
 *
 * Windows has no such shell and needs none: it ends the children of a Node process with it.
 */
import { spawn, type ChildProcess } from 'node:child_process';
import { rmSync } from 'node:fs';

const SCRIPT = `
while read -r line; do pids=$line; done
[ -z "$pids" ] || kill -9 $pids
[ -z "$1" ] || rm -rf -- "$1"`;

export class Reaper {
  private readonly pids = new Set<number>();
  private readonly shell: ChildProcess;
  private readonly gone: Promise<unknown>;

  /** `scratch` is a folder to remove at the end. */
  constructor(private readonly scratch?: string) {
    // In a session of its own, so that a signal to the launcher's group spares it.
    this.shell = spawn('/bin/sh', ['-c', `pids=${SCRIPT}`, 'darx-reaper', scratch ?? ''], {
      detached: true,
      stdio: ['pipe', 'ignore', 'ignore'],
    });
    this.shell.stdin?.on('error', () => {});
    this.gone = new Promise((resolve) => this.shell.on('error', resolve).on('exit', resolve));
  }

  adopt(child: ChildProcess): void {
    const { pid } = child;
    if (pid === undefined) return;
    this.pids.add(pid);
    this.publish();
    // The system may soon give the pid to an unrelated process.
    child.on('exit', () => {
      this.pids.delete(pid);
      this.publish();
    });
  }

  async close(): Promise<void> {
    this.shell.stdin?.end();
    await this.gone;
    if (this.scratch) rmSync(this.scratch, { recursive: true, force: true });
  }

  private publish(): void {
    this.shell.stdin?.write(`${[...this.pids].join(' ')}\n`);
  }
}
