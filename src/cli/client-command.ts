/** What the commands that talk to a running cluster share: flags, the connection, the output. */
import type { Command } from 'commander';
import { hasCode } from '../base/assert.js';
import { DarxError } from '../base/errors.js';
import type { DarxClient, RemoteTask } from '../index.js';
import { clientSecurity, limitOptions, logOptions } from './config/options.js';
import { addSettings, readSettings } from './config/resolve.js';
import {
  CLIENT_SECURITY,
  DEFAULT_PORT,
  DEFAULT_SERVERS,
  type Key,
  type Values,
} from './config/settings.js';
import { examples, print, printJson } from './output.js';

const CLIENT_KEYS: Key[] = ['connect', 'timeout', ...CLIENT_SECURITY];

export interface Session<Options> {
  darx: DarxClient;
  /** The command's own flags. */
  options: Options & { json?: true };
  values: Values;
  /** The agent of that name, under `--timeout`. */
  task(name: string): RemoteTask;
  /** Prints `value` under `--json`, and otherwise the text, or whatever `forPeople` prints. */
  report(value: unknown, forPeople: string | (() => void)): void;
}

interface ClientCommand<Options, Args> {
  /** The name and the arguments, as commander takes them. */
  usage: string;
  summary: string;
  examples: string[];
  /** Adds flags, and arguments that need reading, which then happens before connecting. */
  define?(command: Command): unknown;
  /** Further settings that it reads. */
  keys?: Key[];
  run(session: Session<Options>, args: Args): Promise<void>;
}

/** Makes an entry for the table of commands. The client is closed when `run` ends. */
export function clientCommand<Args extends unknown[] = [], Options = object>(
  spec: ClientCommand<Options, Args>,
): (parent: Command) => void {
  const keys = [...CLIENT_KEYS, ...(spec.keys ?? [])];
  return (parent) => {
    const command = parent.command(spec.usage).description(spec.summary);
    spec.define?.(command);
    addSettings(command.option('--json', 'print JSON, for scripts'), keys);
    command.addHelpText('after', examples(...spec.examples)).action(async () => {
      const { values } = await readSettings(command, keys);
      const darx = await openClient(addressesOf(values), values).catch(withWayOut);
      const options = command.opts() as Session<Options>['options'];
      const session: Session<Options> = {
        darx,
        options,
        values,
        task: (name) => darx.findTask(name).with({ timeoutMs: values.timeout }),
        report(value, forPeople) {
          if (options.json) printJson(value);
          else if (typeof forPeople === 'string') print(forPeople);
          else forPeople();
        },
      };
      try {
        await spec.run(session, command.processedArgs as Args);
      } catch (error) {
        throw withStartHint(command, error);
      } finally {
        await darx.close();
      }
    });
  };
}

export async function openClient(addresses: string[], values: Values): Promise<DarxClient> {
  const { connect } = await import('../index.js');
  return connect(addresses, {
    ...clientSecurity(values),
    limits: limitOptions(values),
    timeoutMs: values.timeout,
    // A client is silent, unless one is looking into a problem.
    log: values['log.level'] === 'debug' ? logOptions(values) : undefined,
  });
}

function withWayOut(error: unknown): never {
  if (!hasCode(error, 'UNAVAILABLE')) throw error;
  const message = `${error.message} Start a cluster with "darx launch", or name one with --connect.`;
  throw new DarxError(error.code, message, { outcome: 'not-handled', cause: error });
}

function withStartHint(command: Command, error: unknown): unknown {
  const [name] = command.args;
  const offered = command.options.some(({ long }) => long === '--start') && !command.opts().start;
  if (!offered || !name?.includes('/') || !hasCode(error, 'UNKNOWN_AGENT')) return error;
  const message = `${error.message} To start a keyed agent from here, add --start.`;
  return new DarxError(error.code, message, { outcome: error.outcome, cause: error });
}

/** Beside a launcher's darx.yaml, any of its servers will do. */
function addressesOf({ connect, port, servers }: Values): string[] {
  if (connect) return connect;
  const described = port !== undefined || servers !== undefined;
  return Array.from(
    { length: described && port !== 0 ? (servers ?? DEFAULT_SERVERS) : 1 },
    (_, index) => `127.0.0.1:${(port || DEFAULT_PORT) + index}`,
  );
}
