/** Runs the built command as a user would, in folders that are removed after each file's tests. */
import { expect } from 'chai';
import { execFileSync, spawn, type ChildProcess } from 'node:child_process';
import * as fs from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { Ready } from '../../src/cli/launcher/report.js';
import { until } from '../support/until.js';

export const ROOT = resolve(fileURLToPath(import.meta.url), '../../..');
export const BIN = join(ROOT, 'dist/cli/bin.js');
export const COUNTER = fs.readFileSync(join(ROOT, 'agents/counter.ts'), 'utf8');

export interface RunOptions {
  cwd: string;
  env?: Record<string, string>;
}

/** A process that a test started, and all that it has printed. */
export class Running {
  stdout = '';
  stderr = '';
  /** The exit code, or the signal. */
  readonly ended: Promise<number | string>;
  readonly process: ChildProcess;
  private over = false;

  constructor(command: string, args: string[], { cwd, env }: RunOptions) {
    const inherited = Object.entries(process.env).filter(([name]) => !/^(DARX|npm)_/.test(name));
    this.process = spawn(command, args, {
      cwd,
      env: { ...Object.fromEntries(inherited), ...env },
      stdio: ['ignore', 'pipe', 'pipe'],
      // A group of its own, as a terminal would give it.
      detached: true,
    });
    this.process.stdout!.setEncoding('utf8').on('data', (text) => (this.stdout += text));
    this.process.stderr!.setEncoding('utf8').on('data', (text) => (this.stderr += text));
    this.ended = new Promise((resolve, reject) => {
      this.process.on('error', reject).on('close', (code, signal) => {
        this.over = true;
        resolve(code ?? signal!);
      });
    });
  }

  /** Waits until `pattern` has been printed. */
  async printed(pattern: RegExp): Promise<RegExpExecArray> {
    return until(() => {
      const match = pattern.exec(this.stdout) ?? pattern.exec(this.stderr);
      if (!match && this.over) expect.fail(`No ${pattern} in:\n${this.stdout}${this.stderr}`);
      return match;
    });
  }

  /** Signals its whole process group, as Ctrl-C does. */
  async signalGroup(signal: NodeJS.Signals): Promise<number | string> {
    if (!this.over) {
      try {
        process.kill(-this.process.pid!, signal);
      } catch (error) {
        if ((error as NodeJS.ErrnoException).code !== 'ESRCH') throw error;
      }
    }
    return this.ended;
  }
}

/** Call it inside `describe`: it builds the package first, and cleans up after. */
export function workbench() {
  const folders: string[] = [];
  const started: Running[] = [];
  before(function () {
    this.timeout(180_000);
    execFileSync(process.execPath, [join(ROOT, 'setup.js'), 'build'], { stdio: 'inherit' });
  });
  after(async () => {
    await Promise.all(started.map((one) => one.signalGroup('SIGKILL')));
    for (const folder of folders) fs.rmSync(folder, { recursive: true, force: true });
  });

  function start(command: string, args: string[], options: RunOptions): Running {
    const running = new Running(command, args, options);
    started.push(running);
    return running;
  }

  async function run(command: string, args: string[], options: RunOptions) {
    const running = start(command, args, options);
    const code = await running.ended;
    return { code, stdout: running.stdout, stderr: running.stderr };
  }

  /** Resolves with what it printed, and fails the test unless it succeeds. */
  async function succeed(command: string, args: string[], options: RunOptions): Promise<string> {
    const { code, stdout, stderr } = await run(command, args, options);
    expect(code, `${args.join(' ')}\n${stdout}${stderr}`).to.equal(0);
    return stdout;
  }

  /** A new folder that holds `files`. */
  function folder(files: Record<string, string | Uint8Array> = {}): string {
    const path = fs.realpathSync(fs.mkdtempSync(join(tmpdir(), 'darx-test-')));
    folders.push(path);
    writeFiles(path, files);
    return path;
  }

  /** A folder in which this checkout is installed, with the tools that `darx init` asks for. */
  function project(files: Record<string, string> = {}): string {
    const path = folder(files);
    fs.mkdirSync(join(path, 'node_modules/.bin'), { recursive: true });
    fs.symlinkSync(ROOT, join(path, 'node_modules/darx'));
    fs.symlinkSync(BIN, join(path, 'node_modules/.bin/darx'));
    for (const name of ['@types', 'jiti', 'zod', '.bin/jiti', '.bin/tsc']) {
      fs.symlinkSync(join(ROOT, 'node_modules', name), join(path, 'node_modules', name));
    }
    return path;
  }

  /** Launches on free ports, and waits until the cluster is ready. */
  async function launch(args: string[], options: RunOptions, bin = BIN) {
    const flags = ['--port', '0', '--json'];
    const launcher = start(process.execPath, [bin, 'launch', ...flags, ...args], options);
    const ready = JSON.parse((await launcher.printed(/^\{"event":"ready".*\n/m))[0]) as Ready;
    const addresses = ready.servers.map(({ address }) => address);
    return { launcher, ready, addresses };
  }

  return {
    start,
    run,
    succeed,
    folder,
    project,
    launch,
    darx: (args: string[], options: RunOptions) => run(process.execPath, [BIN, ...args], options),
    startDarx: (args: string[], options: RunOptions) =>
      start(process.execPath, [BIN, ...args], options),
  };
}

export function writeFiles(folder: string, files: Record<string, string | Uint8Array>): void {
  for (const [name, content] of Object.entries(files)) {
    fs.mkdirSync(dirname(join(folder, name)), { recursive: true });
    fs.writeFileSync(join(folder, name), content);
  }
}

/** A zombie is dead: where nothing collects orphans, it stays in the table of processes. */
export function isAlive(pid: number): boolean {
  try {
    process.kill(pid, 0);
    return (
      !fs.existsSync('/proc/self') || !/\) Z /.test(fs.readFileSync(`/proc/${pid}/stat`, 'utf8'))
    );
  } catch {
    return false;
  }
}
