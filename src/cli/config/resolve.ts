/** Gives a command its settings: flags override the environment, which overrides the file. */
import { Option, type Command } from 'commander';
import { existsSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { suggest } from '../../base/suggest.js';
import { usageError } from '../failure.js';
import type { ConfigFile } from './file.js';
import {
  flagOf,
  keysOf,
  SECRET_VARIABLES,
  SETTINGS,
  variableOf,
  type Key,
  type Values,
} from './settings.js';
import { argument } from './values.js';

export interface Config extends ConfigFile {
  /** The config file's folder, or else the working folder. */
  folder: string;
}

const CONFIG_FILE = /\.(ya?ml|json)$/i;
const USUAL_FILES = ['darx.yaml', 'darx.yml', 'darx.json'];
const GROUPS: [RegExp, string][] = [
  [/^etcd\./, 'etcd:'],
  [/^adaptive\./, 'Adaptive replication:'],
  [/^tls\.|token|^insecure$|^allowedHosts$/i, 'Security:'],
];

/** Adds a flag for each of `keys`, `--config` and `--env-file`. */
export function addSettings(command: Command, keys: Key[]): Command {
  command.option('--config <FILE>', 'a YAML or JSON config file (or set DARX_CONFIG)');
  command.option(
    '--env-file <FILE>',
    'set variables from NAME=VALUE lines; may be repeated',
    repeated,
  );
  for (const key of keys.filter((one) => !isLimit(one))) {
    const { takes, help } = SETTINGS[key];
    const option = new Option(flagOf(key) + (takes ? ` <${takes}>` : ''), help);
    const group = GROUPS.find(([pattern]) => pattern.test(key))?.[1];
    command.addOption(group ? option.helpGroup(group) : option);
  }
  if (keys.some(isLimit)) {
    command.option(
      '--limit <NAME=VALUE>',
      'change a limit, such as messageBytes=32MiB; may be repeated',
      repeated,
    );
  }
  return command;
}

function repeated(one: string, earlier: string[] = []): string[] {
  return [...earlier, one];
}

/**
 * `source` is the command's argument that names the agents or a config file. Without it or
 * `--config`, a darx.yaml in the working folder is read, unless `implicit` is false.
 */
export async function readSettings(
  command: Command,
  keys: Key[],
  source?: string,
  { implicit = source === undefined } = {},
): Promise<Config> {
  const envFiles = command.getOptionValue('envFile') as string[] | undefined;
  if (envFiles) (await import('./env-file.js')).loadEnvFiles(envFiles);
  const flags = fromFlags(command, keys);
  let file = command.getOptionValue('config') as string | undefined;
  if (source !== undefined && CONFIG_FILE.test(source)) {
    if (file !== undefined) throw usageError(`Give ${source} or --config, not both.`);
    file = source;
  } else if (source !== undefined) {
    flags.agents = argument('<agents>', SETTINGS.agents.read)(source);
  }
  file ??= process.env.DARX_CONFIG || undefined;
  if (implicit) file ??= USUAL_FILES.find((name) => existsSync(name));

  const stored = file === undefined ? undefined : (await import('./file.js')).readConfigFile(file);
  const values = merge([
    [`${file}`, stored?.values ?? {}],
    ['The environment', fromEnvironment(keys)],
    ['The command line', flags],
  ]);
  return { values, tasks: stored?.tasks ?? [], folder: resolve(dirname(file ?? '.')) };
}

/** The value of a setting that has no default. */
export function required<K extends Key>(values: Values, key: K): NonNullable<Values[K]> {
  const value = values[key];
  if (value !== undefined) return value as NonNullable<Values[K]>;
  if (key === 'agents') {
    throw usageError('Name a file or folder of agents, or a darx.yaml that has an "agents" key.');
  }
  throw usageError(`${flagOf(key)} ${SETTINGS[key].takes} is missing: ${SETTINGS[key].help}.`);
}

function merge(layers: [string, Values][]): Values {
  const merged: Values = {};
  for (const [name, layer] of layers) {
    if (layer.data !== undefined && layer.ephemeral) {
      throw usageError(`${name} has both "data" and "ephemeral". Choose one.`);
    }
    // They are two answers to one question, so either overrides the other.
    if (layer.data !== undefined) delete merged.ephemeral;
    if (layer.ephemeral) delete merged.data;
    Object.assign(merged, layer);
  }
  return merged;
}

function fromFlags(command: Command, keys: Key[]): Values {
  const values: Values = {};
  for (const key of keys) {
    const flag = flagOf(key);
    const given: unknown = command.getOptionValue(new Option(flag).attributeName());
    if (given !== undefined) set(values, key, String(given), flag);
  }
  for (const pair of (command.getOptionValue('limit') ?? []) as string[]) {
    const [, name, text] = /^([^=]*)=(.*)$/.exec(pair) ?? [];
    if (name === undefined) throw usageError(`--limit takes NAME=VALUE, not "${pair}".`);
    const names = keysOf('limits').map((key) => key.slice('limits.'.length));
    if (!names.includes(name)) {
      throw usageError(`No limit is called "${name}".${suggest(name, names)}`);
    }
    set(values, `limits.${name}` as Key, text!, `--limit ${name}`);
  }
  return values;
}

/** An empty variable counts as one that is not set. */
function fromEnvironment(keys: Key[]): Values {
  const values: Values = {};
  for (const key of keys) {
    const variable = variableOf(key);
    const text = process.env[variable];
    if (text) set(values, key, text, variable);

    const direct = SECRET_VARIABLES[key];
    const secret = direct && process.env[direct]?.trim();
    if (secret && text) throw usageError(`Set ${direct} or ${variable}, not both.`);
    if (secret) Object.assign(values, { [key]: () => secret });
  }
  return values;
}

function set(values: Values, key: Key, text: string, label: string): void {
  Object.assign(values, { [key]: argument<unknown>(label, SETTINGS[key].read)(text) });
}

function isLimit(key: Key): boolean {
  return key.startsWith('limits.');
}
