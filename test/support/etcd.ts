/** Real etcd members on loopback, each a child process with a temporary folder. */
import { type ChildProcess, spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { cpSync, mkdtempSync, rmSync } from 'node:fs';
import { type AddressInfo, connect, createServer, type Server, type Socket } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { until } from './until.js';

/** `describe` for tests that need etcd. Without it they are skipped, or in CI they fail. */
export function describeWithEtcd(title: string, body: (this: Mocha.Suite) => void): void {
  if (spawnSync('etcd', ['--version']).status === 0) return void describe(title, body);
  if (!process.env.CI) return void describe.skip(`${title} (etcd is not installed)`, body);
  describe(title, () => {
    it('finds etcd', () => {
      throw new Error('CI needs etcd on the PATH. Install the package etcd-server.');
    });
  });
}

export interface EtcdClusterOptions {
  members?: 1 | 3;
  /** etcd's own default is 1000. */
  electionMs?: number;
  /** More of etcd's flags. With `--cert-file=…`, clients must use TLS. */
  flags?: string[];
  /** Passes the members' traffic through this process, so that `cutOff` can stop it. */
  severable?: boolean;
}

/** A connection between members: the index of the one called, and the id of the caller. */
type Ends = { to: number; from?: string };

const running = new Set<ChildProcess>();
process.on('exit', () => running.forEach((child) => child.kill('SIGKILL')));

export class EtcdMember {
  /** In hex, once the cluster has started. */
  id = '';
  paused = false;
  private child: ChildProcess | undefined;
  private output = '';

  constructor(
    /** HOST:PORT for clients. */
    readonly address: string,
    private readonly plainAddress: string,
    private readonly folder: string,
    private readonly flags: string[],
  ) {}

  /** Whether it was started, and not killed since. */
  get started(): boolean {
    return this.child !== undefined;
  }

  private get alive(): boolean {
    return this.child !== undefined && running.has(this.child);
  }

  /** Starts the process, without waiting for it to serve. */
  start(...moreFlags: string[]): void {
    const child = spawn('etcd', [`--data-dir=${this.folder}`, ...this.flags, ...moreFlags], {
      stdio: ['ignore', 'ignore', 'pipe'],
      // Neither proxy variables nor ETCD_* settings of the caller apply.
      env: {
        PATH: process.env.PATH,
        ...(process.arch === 'arm64' && { ETCD_UNSUPPORTED_ARCH: 'arm64' }),
      },
    });
    child.stderr.on('data', (text) => (this.output = (this.output + text).slice(-2000)));
    running.add((this.child = child));
    child.on('exit', () => running.delete(child));
  }

  /** SIGKILL. */
  async kill(): Promise<void> {
    if (!this.alive) return;
    this.child!.kill('SIGKILL');
    await once(this.child!, 'exit');
    this.child = undefined;
    this.paused = false;
  }

  pause(): void {
    this.paused = this.child!.kill('SIGSTOP');
  }

  resume(): void {
    this.paused = !this.child!.kill('SIGCONT');
  }

  /** For a member that is not running. */
  wipe(): void {
    rmSync(this.folder, { recursive: true, force: true });
  }

  /** Copies the data of a member that is not running. The result puts the copy in its place. */
  copyData(): () => void {
    const copy = `${this.folder}-copy`;
    cpSync(this.folder, copy, { recursive: true });
    return () => {
      this.wipe();
      cpSync(copy, this.folder, { recursive: true });
    };
  }

  /** Calls etcd's JSON gateway, as in `post('kv/compaction', { revision })`. */
  async post<T>(path: string, body: object = {}, token?: string): Promise<T> {
    const response = await fetch(`http://${this.plainAddress}/v3/${path}`, {
      method: 'POST',
      headers: token ? { authorization: token } : {},
      body: JSON.stringify(body),
      signal: AbortSignal.timeout(20_000),
    });
    if (!response.ok) throw new Error(`etcd refused ${path}: ${await response.text()}`);
    return (await response.json()) as T;
  }

  /** The id of the leader that this member knows, if it answers and knows one. */
  async leaderId(): Promise<string | undefined> {
    if (this.child && !this.alive) throw new Error(`etcd ended by itself:\n${this.output}`);
    type Status = { header: { member_id: string }; leader?: string };
    const status = await this.post<Status>('maintenance/status').catch(() => undefined);
    if (!status?.leader) return undefined;
    this.id = BigInt(status.header.member_id).toString(16);
    return BigInt(status.leader).toString(16);
  }
}

export class EtcdCluster {
  readonly members: EtcdMember[] = [];
  private readonly folder = mkdtempSync(join(tmpdir(), 'darx-etcd-'));
  private readonly relays: Server[] = [];
  private readonly crossings = new Map<Socket, Ends>();
  private severed: EtcdMember | undefined;

  /** Resolves once the members have a leader. */
  static async start(options: EtcdClusterOptions = {}): Promise<EtcdCluster> {
    const cluster = new EtcdCluster();
    try {
      await cluster.launch(options);
      await cluster.leader();
      return cluster;
    } catch (error) {
      await cluster.stop();
      throw error;
    }
  }

  get url(): string {
    return `etcd://${this.members.map((member) => member.address).join(',')}`;
  }

  /** Waits until the members that run, and are neither paused nor cut off, agree on one of them. */
  leader(): Promise<EtcdMember> {
    const look = async () => {
      const well = this.members.filter(
        (member) => member.started && !member.paused && member !== this.severed,
      );
      const ids = await Promise.all(well.map((member) => member.leaderId()));
      return well.find((member) => ids.every((id) => id === member.id));
    };
    return until(look, { goal: 'etcd to elect a leader', everyMs: 20 });
  }

  /** Parts a member from the others, but not from clients. `undefined` heals. Needs `severable`. */
  cutOff(member: EtcdMember | undefined): void {
    if (this.relays.length === 0) throw new Error('Start the cluster with `severable`.');
    this.severed = member;
    for (const [socket, ends] of this.crossings) if (this.isSevered(ends)) socket.destroy();
  }

  async stop(): Promise<void> {
    await Promise.all(this.members.map((member) => member.kill()));
    for (const socket of this.crossings.keys()) socket.destroy();
    for (const relay of this.relays) relay.close();
    rmSync(this.folder, { recursive: true, force: true });
  }

  private async launch(options: EtcdClusterOptions): Promise<void> {
    const { members = 1, electionMs = members === 1 ? 100 : 1000, flags = [] } = options;
    const secure = flags.some((flag) => flag.startsWith('--cert-file'));
    const free = await freePorts(3 * members);
    const take = (): string[] => free.splice(0, members).map((port) => `127.0.0.1:${port}`);
    const [plain, tls, peers] = [take(), take(), take()];
    const advertised = options.severable
      ? await Promise.all(peers.map((peer, i) => this.relay(peer, i)))
      : peers;
    for (let i = 0; i < members; i++) {
      const clientUrls = `http://${plain[i]}${secure ? `,https://${tls[i]}` : ''}`;
      const member = new EtcdMember(
        (secure ? tls : plain)[i]!,
        plain[i]!,
        join(this.folder, `m${i}`),
        [
          `--name=m${i}`,
          `--listen-client-urls=${clientUrls}`,
          `--advertise-client-urls=${clientUrls}`,
          `--listen-peer-urls=http://${peers[i]}`,
          `--initial-advertise-peer-urls=http://${advertised[i]}`,
          `--initial-cluster=${advertised.map((peer, j) => `m${j}=http://${peer}`).join(',')}`,
          `--election-timeout=${electionMs}`,
          `--heartbeat-interval=${Math.ceil(electionMs / 10)}`,
          ...flags,
        ],
      );
      this.members.push(member);
      member.start();
    }
  }

  /** Members talk HTTP, and each request names its sender. */
  private async relay(target: string, index: number): Promise<string> {
    const relay = createServer({ noDelay: true }, (caller) => {
      const ends: Ends = { to: index };
      this.crossings.set(caller, ends);
      const callee = connect({
        host: '127.0.0.1',
        port: Number(target.split(':')[1]),
        noDelay: true,
      });
      for (const socket of [caller, callee]) {
        socket.on('error', () => {});
        socket.on('close', () => [
          caller.destroy(),
          callee.destroy(),
          this.crossings.delete(caller),
        ]);
      }
      caller.on('data', (bytes) => {
        ends.from ??= /X-Server-From: (\w+)/i.exec(bytes.toString('latin1'))?.[1];
        if (this.isSevered(ends)) caller.destroy();
        else callee.write(bytes);
      });
      callee.pipe(caller);
    });
    this.relays.push(relay);
    return `127.0.0.1:${await listen(relay)}`;
  }

  private isSevered({ to, from }: Ends): boolean {
    const { severed } = this;
    return !!severed && (this.members[to] === severed || from === severed.id);
  }
}

async function listen(server: Server, port = 0): Promise<number> {
  await once(server.listen(port, '127.0.0.1'), 'listening');
  return (server.address() as AddressInfo).port;
}

/**
 * etcd must be told its ports, and keeps them over a restart. These lie below the range that the
 * system hands out, so that no other connection takes one in between.
 */
async function freePorts(count: number): Promise<number[]> {
  const holders: Server[] = [];
  const ports: number[] = [];
  while (ports.length < count) {
    const holder = createServer();
    holders.push(holder);
    const port = await listen(holder, 20_000 + Math.floor(Math.random() * 10_000)).catch(() => 0);
    if (port) ports.push(port);
  }
  await Promise.all(holders.map((holder) => new Promise((closed) => holder.close(closed))));
  return ports;
}
