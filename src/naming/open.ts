import type { Env } from '../base/env.js';
import { DarxError } from '../base/errors.js';
import { parseAddress } from '../transport/address.js';
import type { Network } from '../transport/network.js';
import type { EtcdOptions } from './etcd-options.js';
import { NameClient } from './name-client.js';
import type { NameService } from './name-service.js';

const FORMS = 'Write darx://HOST:PORT, or etcd://HOST:PORT,HOST:PORT with an optional /PREFIX.';

/**
 * A client of the name service at `url`. It connects in the background, so this rejects only with
 * INVALID_ARGUMENT.
 */
export async function openNameService(
  url: string,
  { env, network, etcd = {} }: { env: Env; network: Network; etcd?: EtcdOptions },
): Promise<NameService> {
  const [, scheme, hosts = '', path = ''] = /^(darx|etcd):\/\/([^/]*)(.*)$/.exec(url) ?? [];
  // Checked first, so that no message repeats a password.
  if (String(url).includes('@')) {
    throw invalid("A name service's URL holds no credentials. Give etcd's as options.");
  }
  const addresses = hosts.split(',').map((host) => host.trim());
  const hasPath = path !== '' && path !== '/';
  if (!scheme || (scheme === 'darx' && (addresses.length > 1 || hasPath))) {
    throw invalid(`${JSON.stringify(url)} is not the URL of a name service. ${FORMS}`);
  }
  const members = addresses.map(parseAddress);
  if (scheme === 'darx') return new NameClient(env, network, addresses[0]!);

  const prefix = asFolder(etcd.prefix ?? (hasPath ? path : '/darx'));
  if (hasPath && prefix !== asFolder(path)) {
    throw invalid(
      `The etcd prefix is ${path} in the URL, but ${etcd.prefix} as an option. Give one.`,
    );
  }
  if ((etcd.username === undefined) !== (etcd.password === undefined)) {
    throw invalid('Give etcd both a username and a password, or neither.');
  }
  const { EtcdClient } = await import('./etcd-client.js');
  return new EtcdClient(env, members, { ...etcd, prefix });
}

function asFolder(prefix: string): string {
  return prefix.endsWith('/') ? prefix : `${prefix}/`;
}

function invalid(message: string): DarxError {
  return new DarxError('INVALID_ARGUMENT', message);
}
