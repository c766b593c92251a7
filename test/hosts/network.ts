/** Three hosts on a bridge. The process that calls this is a fourth, on which the clients run. */
import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';

export const HOSTS = ['a', 'b', 'c'];
export const CLIENTS = 'clients';

const numberOf = (host: string): number => [...HOSTS, CLIENTS].indexOf(host) + 1;
export const ipv4Of = (host: string): string => `10.77.0.${numberOf(host)}`;
export const ipv6Of = (host: string): string => `fd77::${numberOf(host)}`;
export const nameOf = (host: string): string => `${host}.darx.test`;

/** Packets that go from the first to the second are dropped. */
export type Cut = [from: string, to: string];

function run(command: string, input?: string): string {
  const [program, ...args] = command.split(' ');
  return execFileSync(program!, args, { input, encoding: 'utf8' });
}

const on = (host: string): string => (host === CLIENTS ? '' : `ip netns exec ${host} `);

export function buildNetwork(folder: string): void {
  // What follows would change the machine itself, outside the namespaces of run.ts.
  if (process.pid !== 1) throw new Error('Run this with `npm run test:hosts`.');
  run('mount -t tmpfs tmpfs /run');
  // One name has only an IPv6 address, so that both families carry traffic.
  const lines = HOSTS.map((host) => `${(host === 'c' ? ipv6Of : ipv4Of)(host)} ${nameOf(host)}\n`);
  writeFileSync(join(folder, 'hosts'), `127.0.0.1 localhost\n${lines.join('')}`);
  execFileSync('mount', ['--bind', join(folder, 'hosts'), '/etc/hosts']);

  run('ip link add eth0 type bridge');
  for (const host of HOSTS) {
    run(`ip netns add ${host}`);
    run(`ip link add to-${host} type veth peer name eth0 netns ${host}`);
    run(`ip link set to-${host} master eth0 up`);
  }
  for (const host of [...HOSTS, CLIENTS]) {
    run(`${on(host)}ip address add ${ipv4Of(host)}/24 dev eth0`);
    run(`${on(host)}ip address add ${ipv6Of(host)}/64 dev eth0 nodad`);
    for (const device of ['lo', 'eth0']) run(`${on(host)}ip link set ${device} up`);
  }
}

/** Drops packets as they arrive, so that a sender hears nothing. Returns the way to mend it. */
export function partition(cuts: Cut[]): () => { dropped: number } {
  const receivers = [...new Set(cuts.map(([, to]) => to))];
  for (const host of receivers) {
    const rules = cuts
      .filter(([, to]) => to === host)
      .flatMap(([from]) => [`ip saddr ${ipv4Of(from)}`, `ip6 saddr ${ipv6Of(from)}`])
      .map((source) => `${source} meta l4proto tcp counter drop\n`);
    const chain = `chain input {\ntype filter hook input priority 0\n${rules.join('')}}`;
    run(`${on(host)}nft -f -`, `table inet cut {\n${chain}\n}\n`);
  }
  return () => {
    let dropped = 0;
    for (const host of receivers) {
      const listing = run(`${on(host)}nft list table inet cut`);
      for (const [, packets] of listing.matchAll(/packets (\d+)/g)) dropped += Number(packets);
      run(`${on(host)}nft delete table inet cut`);
    }
    return { dropped };
  };
}
