import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect } from 'chai';
import type { DarxError, ErrorCode } from '../../src/base/errors.js';
import { silentLog, type Log } from '../../src/base/logger.js';
import { grpcNetwork } from '../../src/transport/grpc-network.js';
import type { Access, Pipe } from '../../src/transport/network.js';
import type { SecurityOptions } from '../../src/transport/security.js';
import type { Service } from '../../src/transport/services.js';
import { refused } from '../support/failure.js';
import { until } from '../support/until.js';

/** The error with which `action` fails, which must have `code` and be one line. */
export async function failure(code: ErrorCode, action: () => unknown): Promise<DarxError> {
  const error = await refused(action, code);
  expect(error.message).not.to.include('\n');
  return error;
}

/** One end of a pipe, with all that it was told. */
export class End {
  readonly frames: Buffer[] = [];
  progress = 0;
  error?: DarxError;

  constructor(
    readonly pipe: Pipe,
    readonly access: Access,
    echo = false,
  ) {
    pipe.events = {
      frame: (bytes) => {
        this.frames.push(Buffer.from(bytes));
        if (echo) pipe.write(bytes);
      },
      progress: () => this.progress++,
      closed: (error) => {
        expect(this.error, 'an earlier close').to.equal(undefined);
        this.error = error;
      },
    };
  }

  async closed(): Promise<DarxError> {
    await until(() => this.error);
    return this.error!;
  }

  /** Sends a frame to an echoing listener, and rejects with the pipe's error if none returns. */
  async ping(): Promise<this> {
    const before = this.frames.length;
    this.pipe.write(Buffer.from('ping'));
    await until(() => this.error ?? this.frames.length > before);
    if (this.error) throw this.error;
    return this;
  }
}

/** Opens listeners and pipes, and closes them after each test of the enclosing suite. */
export function useNetwork() {
  const cleanups: (() => unknown)[] = [];
  afterEach(async () => {
    for (const cleanup of cleanups.splice(0).reverse()) await cleanup();
  });
  return {
    defer: (cleanup: () => unknown) => void cleanups.push(cleanup),
    async listen(
      security: SecurityOptions = {},
      { at = '127.0.0.1:0', echo = true, log = silentLog as Log, services = [] as Service[] } = {},
    ) {
      const accepted: End[] = [];
      const listener = await grpcNetwork(security, log, services).listen(at, (pipe, access) => {
        accepted.push(new End(pipe, access, echo));
      });
      cleanups.push(() => listener.close());
      return { listener, address: listener.address, accepted };
    },
    dial(address: string, security: SecurityOptions = {}, access: Access = 'client'): End {
      const end = new End(grpcNetwork(security, silentLog).dial(address, access), access);
      cleanups.push(() => end.pipe.close());
      return end;
    },
  };
}

/** Keeps the local secret out of the real home folder. A second call stands for another user. */
export function useNewHome(defer: (cleanup: () => void) => void): string {
  const { HOME } = process.env;
  const home = (process.env.HOME = mkdtempSync(join(tmpdir(), 'darx-home-')));
  defer(() => {
    if (HOME === undefined) delete process.env.HOME;
    else process.env.HOME = HOME;
    rmSync(home, { recursive: true });
  });
  return home;
}
