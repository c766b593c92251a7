// A service that runs on one node at a time. Run `singleton.ts a` and `singleton.ts b`, and kill
// the one that serves. Pause it instead (Ctrl-Z, later `fg`), and it wakes to find itself replaced.
import { once } from 'node:events';
import { connect } from 'darx';
import { DistributedReplicantManager } from 'darx/blocks';

const darx = await connect((process.env.DARX_CONNECT ?? '127.0.0.1:6789').split(','));
const memberName = process.argv[2] ?? 'node';
const registry = await DistributedReplicantManager.join(darx, 'services', { memberName });

/** Returns a function that stops the service. */
function serve(token: number): () => void {
  console.log(`serving with token ${token}`);
  // A real service sends the token with each write, and its database refuses all but the greatest.
  const timer = setInterval(() => console.log(`writing a report with token ${token}`), 1000);
  return () => clearInterval(timer);
}

let running: { token: number; stop(): void } | undefined;
registry.addListener('reporter', () => {
  const token = registry.fencingToken('reporter');
  if (token !== undefined && token === running?.token) return;
  running?.stop();
  running = token === undefined ? undefined : { token, stop: serve(token) };
  const [master = 'nobody'] = registry.lookupReplicantsNodeNames('reporter');
  if (!running) console.log(`standing by for ${master}`);
});

const interrupted = once(process, 'SIGINT');
await registry.add('reporter', { pid: process.pid });
await interrupted;
running?.stop();
await registry.close();
await darx.close();
