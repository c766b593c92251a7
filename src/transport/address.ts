import { BlockList, isIP, isIPv6 } from 'node:net';
import { DarxError } from '../base/errors.js';

export interface Address {
  /** A name or an IP address, without brackets. */
  host: string;
  port: number;
}

const HOST_AND_PORT = /^(?:\[([\da-f:.]+)\]|([\w.-]+)):(\d{1,5})$/i;

const loopback = new BlockList();
loopback.addSubnet('127.0.0.0', 8);
loopback.addAddress('::1', 'ipv6');

/** Reads HOST:PORT or [IPV6]:PORT. Anything else throws INVALID_ARGUMENT. */
export function parseAddress(text: string): Address {
  const [, ipv6, name, port] = HOST_AND_PORT.exec(text) ?? [];
  const host = ipv6 !== undefined && isIPv6(ipv6) ? ipv6 : name;
  if (host === undefined || Number(port) > 65_535) {
    throw new DarxError(
      'INVALID_ARGUMENT',
      `${JSON.stringify(text)} is not an address. Write HOST:PORT with a port up to 65535, ` +
        'such as 127.0.0.1:6789 or [::1]:6789.',
    );
  }
  return { host, port: Number(port) };
}

export function formatAddress({ host, port }: Address): string {
  return host.includes(':') ? `[${host}]:${port}` : `${host}:${port}`;
}

/** Whether only this machine can reach `host`. No name counts but `localhost`: DNS can change. */
export function isLoopback(host: string): boolean {
  const family = isIP(host);
  if (family === 0) return host.toLowerCase() === 'localhost';
  return loopback.check(host, family === 6 ? 'ipv6' : 'ipv4');
}
