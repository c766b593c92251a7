/** What runs on each host: etcd and a server, set up as docs/deployment.md has them. */
import { execFileSync, spawn } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { HOSTS, ipv4Of, nameOf } from './network.js';

const BIN = fileURLToPath(new URL('../../dist/cli/bin.js', import.meta.url));
const AGENTS = fileURLToPath(new URL('../../agents/counter.ts', import.meta.url));
const [CA, CERT, KEY] = ['certs/ca.pem', 'certs/server.pem', 'certs/server.key'];

export const addressOf = (host: string): string => `${nameOf(host)}:6789`;

/** Returns a client's credentials. */
export function makeCertificates(folder: string) {
  const hosts = [...HOSTS.map(nameOf), ...HOSTS.map(ipv4Of)].join(',');
  execFileSync(process.execPath, [BIN, 'certs', 'certs', '--hosts', hosts], { cwd: folder });
  const read = (file: string): string => readFileSync(join(folder, 'certs', file), 'utf8');
  return { ca: read('ca.pem'), cert: read('client.pem'), key: read('client.key') };
}

export function startServer(folder: string, host: string): void {
  start(folder, host, [
    ...[process.execPath, BIN, 'server', AGENTS, `--id=${host}`, `--zone=${host}`],
    ...['--listen=[::]:6789', `--advertise=${addressOf(host)}`, `--data=darx-${host}`],
    `--names=etcd://${HOSTS.map((one) => `${ipv4Of(one)}:2379`).join(',')}`,
    ...[`--tls-ca=${CA}`, `--tls-cert=${CERT}`, `--tls-key=${KEY}`],
    ...[`--etcd-tls-ca=${CA}`, `--etcd-tls-cert=${CERT}`, `--etcd-tls-key=${KEY}`],
  ]);
}

export function startEtcd(folder: string, host: string): void {
  const url = (one: string, port: number): string => `https://${ipv4Of(one)}:${port}`;
  const tls = [`trusted-ca-file=${CA}`, `cert-file=${CERT}`, `key-file=${KEY}`, 'client-cert-auth'];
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
