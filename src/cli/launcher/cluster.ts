import { mkdtempSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { DarxError } from '../../base/errors.js';
import type { ServerControl } from '../../dashboard/index.js';
import { serverSecurity, sharedServerOptions } from '../config/options.js';
import { required } from '../config/resolve.js';
import {
  DEFAULT_INSPECT_PORT,
  DEFAULT_PORT,
  DEFAULT_SERVERS,
  type Values,
} from '../config/settings.js';
import { usageError } from '../failure.js';
import { Child } from './child-process.js';
import { Reaper } from './reaper.js';
import { Supervisor, type SupervisorEvent } from './supervisor.js';

export interface ClusterOptions {
  values: Values;
  /** Where `.darx/` goes. */
  folder: string;
  /** The descriptor that gets what agents print. */
  stdout: number;
  report(event: SupervisorEvent): void;
}

/** A name server and servers on this machine, each in a process of its own. */
export class LocalCluster {
  /** Absent when the settings name another name service. */
  readonly names?: Supervisor;
  readonly servers: Supervisor[];
  /** Settles when all listen. Call `close` even if it rejects. */
  readonly started: Promise<unknown>;
  private readonly reaper: Reaper;

  constructor({ values, folder, stdout, report }: ClusterOptions) {
    const agents = required(values, 'agents');
    const { port = DEFAULT_PORT, servers = DEFAULT_SERVERS, ephemeral, watch } = values;
    const { inspect = values.inspectPort !== undefined, inspectPort = DEFAULT_INSPECT_PORT } =
      values;
    for (const first of [port, inspectPort]) {
      if (first + servers - 1 > 65_535) {
        throw usageError(`${servers} servers do not fit on the ports from ${first} up.`);
      }
    }
    const policy = values['adaptive.policy'];
    const shared = sharedServerOptions(values);
    const security = serverSecurity(values);

    // Even without a data folder, the name server must come back with its views, and under
    // --watch an agent with a single replicant must come back with its state.
    const scratch = ephemeral ? mkdtempSync(join(tmpdir(), 'darx-')) : undefined;
    const root = scratch ?? values.data ?? join(folder, '.darx');
    const storage = (id: string) =>
      ephemeral && !watch ? { ephemeral: true as const } : { data: join(root, id) };

    this.reaper = new Reaper(scratch);
    const spawn = (...args: string[]) => new Child(args, this.reaper, stdout);
    if (!values.names) {
      this.names = new Supervisor({
        id: 'names',
        listen: '127.0.0.1:0',
        spawn: () => spawn('names'),
        spec: async (listen) => ({
          ...security,
          listen,
          log: shared.log,
          data: join(root, 'names'),
        }),
        report,
      });
    }
    const namesUrl = new Promise<string>((resolve) => {
      if (values.names) resolve(values.names);
      // A failure is reported through `started`.
      this.names?.started.then(() => resolve(`darx://${this.names!.address}`)).catch(() => {});
    });
    // The first server compiles the agents, and the others find the result in the cache.
    let compiled: Promise<unknown> | undefined;
    const spawnServer = (id: string) => {
      const child = spawn(id, agents, ...(policy ? [policy] : []));
      void Promise.resolve(compiled).then(() => child.load());
      compiled ??= child.loaded;
      return child;
    };
    this.servers = Array.from({ length: servers }, (_, index) => {
      const id = `s${index + 1}`;
      const fixed = {
        ...shared,
        ...storage(id),
        id,
        ...(inspect && { inspectPort: inspectPort && inspectPort + index }),
      };
      return new Supervisor({
        id,
        listen: `127.0.0.1:${port && port + index}`,
        spawn: () => spawnServer(id),
        spec: async (listen) => ({ ...fixed, listen, names: await namesUrl }),
        report,
      });
    });
    this.started = Promise.all(this.processes.map(({ started }) => started));
  }

  get processes(): Supervisor[] {
    return this.names ? [this.names, ...this.servers] : this.servers;
  }

  get addresses(): string[] {
    return this.servers.map(({ address }) => address);
  }

  /** The dashboard's buttons. */
  get control(): ServerControl {
    return {
      list: () => this.servers.map(({ id, pid, state }) => ({ id, pid, state })),
      kill: (id) => this.server(id).kill(),
      pause: (id) => this.server(id).setPaused(true),
      resume: (id) => this.server(id).setPaused(false),
      restart: (id) => this.server(id).restart(),
    };
  }

  server(id: string): Supervisor {
    const found = this.servers.find((server) => server.id === id);
    if (found) return found;
    throw new DarxError('UNKNOWN_SERVER', `This launcher has no server ${JSON.stringify(id)}.`);
  }

  /** Stops everything at once, with no handover, since nobody is left to hand over to. */
  async close(): Promise<void> {
    // The name server is told last, or the servers would warn that they have lost it.
    await Promise.all(this.processes.toReversed().map((one) => one.close()));
    await this.reaper.close();
  }
}
