/** Turns settings into the options of `connect`, `NameServer.start` and `DarxServer.start`. */
import type { Limits } from '../../base/limits.js';
import type { LogOptions } from '../../base/logger.js';
import type { SecurityOptions, TlsOptions } from '../../transport/security.js';
import type { ServerSpec } from '../run-server.js';
import { keysOf, type Values } from './settings.js';

/** The values directly below `name`, with files read. Undefined if there are none. */
function section<T>(values: Values, name: string): T | undefined {
  const entries = keysOf(name).flatMap((key) => {
    const value = values[key];
    const field = key.slice(name.length + 1).replace(/File$/, '');
    if (value === undefined || field.includes('.')) return [];
    return [[field, typeof value === 'function' ? value() : value]];
  });
  return entries.length > 0 ? (Object.fromEntries(entries) as T) : undefined;
}

export function clientSecurity(values: Values): SecurityOptions {
  const tls = section<TlsOptions>(values, 'tls');
  return { token: values.tokenFile?.(), tls, insecure: values.insecure };
}

export function serverSecurity(values: Values): SecurityOptions {
  return { ...clientSecurity(values), serverToken: values.serverTokenFile?.() };
}

export function logOptions(values: Values): LogOptions {
  return section<LogOptions>(values, 'log') ?? {};
}

export function limitOptions(values: Values): Partial<Limits> {
  return section<Partial<Limits>>(values, 'limits') ?? {};
}

export function etcdOptions(values: Values): ServerSpec['etcd'] {
  return {
    ...section<ServerSpec['etcd']>(values, 'etcd'),
    tls: section<TlsOptions>(values, 'etcd.tls'),
  };
}

export function storageOptions(values: Values, usualFolder: string) {
  return values.ephemeral ? { ephemeral: true as const } : { data: values.data ?? usualFolder };
}

/** What all the servers of a cluster have in common. */
export function sharedServerOptions(values: Values) {
  return {
    ...serverSecurity(values),
    etcd: etcdOptions(values),
    log: logOptions(values),
    limits: limitOptions(values),
    adaptive: section<ServerSpec['adaptive']>(
      { ...values, 'adaptive.policy': undefined },
      'adaptive',
    ),
  };
}
