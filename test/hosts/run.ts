// `npm run test:hosts [-- ROUNDS [SEED]]` runs three hosts in network namespaces, partitions them
// under load, and checks the history. It needs Linux, root, iproute2, nftables and etcd.
//
// It all happens inside new network, mount and process namespaces. So the machine's own network is
// never touched, and however this ends, the kernel removes the hosts and ends their processes.
import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

const missing = ['unshare', 'ip', 'nft', 'etcd'].filter((tool) => spawnSync(tool, ['-h']).error);
if (missing.length > 0 || process.getuid?.() !== 0) {
  console.error(`This needs root on Linux, and unshare, ip, nft and etcd on the PATH.`);
  if (missing.length > 0) console.error(`Not found: ${missing.join(', ')}.`);
  process.exit(2);
}

const folder = mkdtempSync(join(tmpdir(), 'darx-hosts-'));
const scenario = fileURLToPath(new URL('scenario.ts', import.meta.url));
const apart = ['--net', '--mount', '--pid', '--mount-proc', '--fork', '--kill-child'];
const node = [process.execPath, '--import', 'tsx', scenario, folder, ...process.argv.slice(2)];
const child = spawn('unshare', [...apart, ...node], { stdio: 'inherit' });
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => child.kill('SIGKILL'));
const [code] = await once(child, 'exit');
rmSync(folder, { recursive: true, force: true, maxRetries: 5 });
process.exit(code ?? 1);
