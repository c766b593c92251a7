import { randomUUID } from 'node:crypto';
import { mkdtempSync } from 'node:fs';
import { cp, mkdir, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { withDefaults } from '../../base/limits.js';
import { createLogger, silentLog } from '../../base/logger.js';
import { seededRandom } from '../../base/random.js';
import { grpcNetwork } from '../../transport/grpc-network.js';
import { Sandbox } from '../faults/sandbox.js';
import type { Backend, Launch, Life } from './backend.js';
import { ChildLife } from './child-life.js';
import { LocalLife } from './local-life.js';
import { realBoot, realWorld } from './real-boot.js';

/** Real time, gRPC on loopback, and disks in a temporary folder. */
export class RealBackend implements Backend {
  readonly world = realWorld();
  readonly patienceMs = 30_000;
  private readonly folder = mkdtempSync(join(tmpdir(), 'darx-test-'));

  constructor(readonly name: 'grpc' | 'process') {}

  anyPort(): string {
    return '127.0.0.1:0';
  }

  launch(launch: Launch): Life {
    const data = this.diskOf(launch.id);
    return this.name === 'process'
      ? new ChildLife({ launch, data, claims: this.folder }, this.world.conditions)
      : new LocalLife(new Sandbox(this.world, launch.id), realBoot(launch, data, 'shared'));
  }

  client({ id, clock }: Sandbox, options: Pick<Launch, 'limits' | 'log'>) {
    const log = options.log?.level === 'silent' ? silentLog : createLogger(id, options.log);
    const limits = withDefaults(options.limits);
    const env = { clock, random: seededRandom(randomUUID()), limits, log };
    return { env, network: grpcNetwork({}, log) };
  }

  async copyDisk(from: string, to: string): Promise<void> {
    await this.wipeDisk(to);
    await mkdir(this.diskOf(from), { recursive: true });
    await cp(this.diskOf(from), this.diskOf(to), { recursive: true });
  }

  wipeDisk(id: string): Promise<void> {
    return rm(this.diskOf(id), { recursive: true, force: true });
  }

  close(): Promise<void> {
    for (const wire of this.world.wires) wire.destroy();
    this.world.clock.close();
    return rm(this.folder, { recursive: true, force: true });
  }

  private diskOf(id: string): string {
    return join(this.folder, `disk-${encodeURIComponent(id)}`);
  }
}
