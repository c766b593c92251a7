/** What runs on each host: etcd and a server, set up as docs/deployment.md has them. */
import { execFileSync, spawn } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { HOSTS, ipv4Of, nameOf } from './network.js';

const BIN = fileURLToPath(new URL('../../dist/cli/bin.js', import.meta.url));
const AGENTS = fileURLToPath(new URL('../../agents/counter.ts', import.meta.url));

export const addressOf = (host: string): string => `${nameOf(host)}:6789`;

/** Returns a client's credentials. */
export function makeCertificates(folder: string) {
  const hosts = [...HOSTS.map(nameOf), ...HOSTS.map(ipv4Of)].join(',');
  for (const authority of ['certs', 'etcd-certs']) {
    execFileSync(process.execPath, [BIN, 'certs', authority, '--hosts', hosts], { cwd: folder });
  }
  const read = (file: string): string => readFileSync(join(folder, 'certs', file), 'utf8');
  return { ca: read('ca.pem'), cert: read('client.pem'), key: read('client.key') };
}

export function startServer(folder: string, host: string): void {
  const settings = `
agents: ${JSON.stringify(AGENTS)}
id: ${host}
zone: ${host}
listen: '[::]:6789'
advertise: ${addressOf(host)}
data: darx-${host}
names: etcd://${HOSTS.map((one) => `${ipv4Of(one)}:2379`).join(',')}
connect: [${HOSTS.map(addressOf).join(', ')}]
log: { format: json }
tls: { ca: certs/ca.pem, cert: certs/server.pem, key: certs/server.key }
etcd:
  tls: { ca: etcd-certs/ca.pem, cert: etcd-certs/server.pem, key: etcd-certs/server.key }
`;
  writeFileSync(join(folder, `${host}.yaml`), settings);
  start(folder, host, [process.execPath, BIN, 'server', `${host}.yaml`]);
}

export function startEtcd(folder: string, host: string): void {
  const url = (one: string, port: number): string => `https://${ipv4Of(one)}:${port}`;
  const tls = [
    'client-cert-auth',
    'trusted-ca-file=etcd-certs/ca.pem',
    'cert-file=etcd-certs/server.pem',
    'key-file=etcd-certs/server.key',
  ];
  start(folder, host, [
    ...['etcd', `--name=${host}`, `--data-dir=etcd-${host}`],
    ...[`--listen-client-urls=${url(host, 2379)}`, `--advertise-client-urls=${url(host, 2379)}`],
    ...[
      `--listen-peer-urls=${url(host, 2380)}`,
      `--initial-advertise-peer-urls=${url(host, 2380)}`,
    ],
    `--initial-cluster=${HOSTS.map((one) => `${one}=${url(one, 2380)}`).join(',')}`,
    ...tls.flatMap((flag) => [`--${flag}`, `--peer-${flag}`]),
  ]);
}

/** None is meant to end before the run does. */
function start(cwd: string, host: string, command: string[]): void {
  const env = { PATH: process.env.PATH, HOME: cwd };
  const child = spawn('ip', ['netns', 'exec', host, ...command], { cwd, env });
  let output = '';
  for (const stream of [child.stdout, child.stderr]) {
    stream.on('data', (text) => (output = (output + text).slice(-4000)));
  }
  child.on('close', () => {
    console.error(`${command[0]} on ${host} ended by itself:\n${output}`);
    process.exit(1);
  });
}
