/**
 * Every setting, once. Its key is its place in darx.yaml, and gives its flag and its variable:
 * `tls.ca` is `--tls-ca` and `DARX_TLS_CA`.
 */
import { DEFAULT_LIMITS, FIXED_LIMITS, type Limits } from '../../base/limits.js';
import * as read from './values.js';

export interface Setting<T = unknown> {
  read: read.Reader<T>;
  /** What the flag takes, in help. A switch has none. */
  takes?: string;
  help: string;
}

function setting<T>(reader: read.Reader<T>, takes: string | undefined, help: string): Setting<T> {
  return { read: reader, takes, help };
}

export const DEFAULT_PORT = 6789;
export const DEFAULT_INSPECT_PORT = 9229;
export const DEFAULT_SERVERS = 3;
export const replicaCount = read.integer(1, FIXED_LIMITS.replicas);

const file = (help: string) => setting(read.fileText, 'FILE', help);
const toggle = (help: string) => setting(read.boolean, undefined, help);
const address = (help: string) => setting(read.address, 'HOST:PORT', help);
const addressOrOff: read.Reader<string | false> = (text, origin) =>
  /^(off|false|no)$/i.test(text.trim()) ? false : read.address(text, origin);

const limits = Object.fromEntries(
  Object.keys(DEFAULT_LIMITS).map((name) => {
    const reader = /Ms$/.test(name) ? read.duration : /Bytes$/.test(name) ? read.size : undefined;
    return [`limits.${name}`, setting(reader ?? read.integer(1), 'VALUE', 'a limit')];
  }),
) as Record<`limits.${keyof Limits}`, Setting<number>>;

export const SETTINGS = {
  agents: setting(read.path, 'PATH', 'a .ts or .js file of agents, or a folder of them'),
  servers: setting(read.integer(1, 64), 'N', `how many servers (default: ${DEFAULT_SERVERS})`),
  port: setting(
    read.integer(0, 65_535),
    'PORT',
    `the first server's port, or 0 for any free ones (default: ${DEFAULT_PORT})`,
  ),
  watch: toggle('restart the servers one by one when agent code changes'),
  inspect: toggle('let a debugger attach to each server, and hold it without a takeover'),
  inspectPort: setting(
    read.integer(0, 65_535),
    'PORT',
    `the first server's port for --inspect, or 0 for any free ones (default: ${DEFAULT_INSPECT_PORT})`,
  ),
  dashboard: setting(addressOrOff, 'HOST:PORT', 'where to serve the dashboard, or "off"'),
  data: setting(read.path, 'DIR', 'where to keep data (default: under .darx/)'),
  ephemeral: toggle('keep everything in memory'),

  id: setting(read.word, 'ID', "this server's name, unique in the cluster"),
  listen: address('where to listen'),
  advertise: address('where others reach this server, if not at --listen'),
  zone: setting(read.word, 'ZONE', "a group's replicants go to different zones where possible"),
  names: setting(read.namesUrl, 'URL', 'the name service: darx://HOST:PORT or etcd://HOST:PORT,…'),
  http: address('where to serve metrics, health and the HTTP routes'),
  allowedHosts: setting(read.listOf(read.word), 'HOST,…', 'further Host headers to accept'),

  connect: setting(
    read.listOf(read.address),
    'ADDR,…',
    `any servers of the cluster (default: 127.0.0.1:${DEFAULT_PORT})`,
  ),
  timeout: setting(
    read.duration,
    'TIME',
    "how long to wait for a connection, and for a message's answer",
  ),

  tokenFile: file('holds the token of clients (or set DARX_TOKEN)'),
  serverTokenFile: file('holds the token of servers (or set DARX_SERVER_TOKEN)'),
  'tls.ca': file('the certificate authority to trust'),
  'tls.cert': file('the certificate to present'),
  'tls.key': file("that certificate's private key"),
  insecure: toggle('allow addresses beyond loopback without TLS and credentials'),

  'etcd.prefix': setting(read.word, 'PREFIX', "what this cluster's keys start with"),
  'etcd.username': setting(read.word, 'NAME', 'the etcd user'),
  'etcd.passwordFile': file("holds that user's password (or set DARX_ETCD_PASSWORD)"),
  'etcd.tls.ca': file("the authority of etcd's certificates"),
  'etcd.tls.cert': file('the certificate to present to etcd'),
  'etcd.tls.key': file("that certificate's private key"),

  'log.level': setting(
    read.oneOf('error', 'warn', 'info', 'debug', 'silent'),
    'LEVEL',
    'error, warn, info, debug or silent',
  ),
  'log.format': setting(read.oneOf('text', 'json'), 'FORMAT', 'text or json'),

  'adaptive.budget': setting(read.integer(1), 'N', 'replicants that all adaptive agents share'),
  'adaptive.floor': setting(replicaCount, 'N', 'the fewest replicants of an adaptive agent'),
  'adaptive.cap': setting(replicaCount, 'N', 'the most replicants of an adaptive agent'),
  'adaptive.intervalMs': setting(read.duration, 'TIME', 'how often policies are reviewed'),
  'adaptive.policy': setting(read.path, 'FILE', 'a module whose default export is the policy'),

  ...limits,
};

export type Key = keyof typeof SETTINGS;
export type Values = { [K in Key]?: ReturnType<(typeof SETTINGS)[K]['read']> };

/** Variables that hold a secret itself, where the setting names a file. */
export const SECRET_VARIABLES: Partial<Record<Key, string>> = {
  tokenFile: 'DARX_TOKEN',
  serverTokenFile: 'DARX_SERVER_TOKEN',
  'etcd.passwordFile': 'DARX_ETCD_PASSWORD',
};

/** The keys below `section`, such as `tls`. */
export function keysOf(section: string): Key[] {
  return (Object.keys(SETTINGS) as Key[]).filter((key) => key.startsWith(`${section}.`));
}

const words = (key: Key) => key.split(/\.|(?=[A-Z])/);
export const flagOf = (key: Key) => `--${words(key).join('-').toLowerCase()}`;
export const variableOf = (key: Key) => `DARX_${words(key).join('_').toUpperCase()}`;

export const CLIENT_SECURITY: Key[] = ['tokenFile', ...keysOf('tls'), 'insecure'];
export const SERVER_SECURITY: Key[] = [...CLIENT_SECURITY, 'serverTokenFile'];

/** What a server takes, whether it runs alone or under the launcher. */
export const SERVER_KEYS: Key[] = [
  'data',
  'ephemeral',
  'names',
  'allowedHosts',
  ...SERVER_SECURITY,
  ...['etcd', 'log', 'adaptive', 'limits'].flatMap(keysOf),
];

/** An agent that `launch` starts. */
export interface TaskEntry {
  name: string;
  type: string;
  input?: unknown;
  replicas?: number;
  minInSync?: number;
  strategy?: ReturnType<typeof read.strategy>;
  updateEveryMs?: number;
  criticality?: number;
  /** Its file and line. */
  where?: string;
}

/** The readers of a task's keys. `input` is any YAML value, and so has none. */
export const TASK_KEYS = {
  name: read.verbatim,
  type: read.word,
  replicas: replicaCount,
  minInSync: replicaCount,
  strategy: read.strategy,
  updateEveryMs: read.duration,
  criticality: read.fraction,
};
