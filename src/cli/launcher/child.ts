/**
 * A process of the launcher: `child <id> [agents] [policy]`. Without agents it is the name server.
 * It loads its code and listens only when told to. So all processes load darx side by side, and
 * new code proves that it loads before the old server stops.
 */
import { messageOf } from '../../base/assert.js';
import { DarxError } from '../../base/errors.js';
import type { NameServerOptions } from '../../index.js';
import type { ServerSpec } from '../run-server.js';
import { aborted, exit, ignoreClosedOutput, surviveStrayErrors } from '../process.js';
import { serve, type Service } from '../service.js';
import type { Notice, Order, Spec } from './protocol.js';

const [id = '', agentsPath, policyPath] = process.argv.slice(2);
const stopping = new AbortController();
let handover = true;
let spec: Spec | undefined;

function awaitOrder<Kind extends Order['kind']>(kind: Kind) {
  return new Promise<Extract<Order, { kind: Kind }>>((resolve) => {
    process.on('message', (order: Extract<Order, { kind: Kind }>) => {
      if (order.kind === kind) resolve(order);
    });
  });
}

const mayLoad = awaitOrder('load');
const ordered = awaitOrder('start').then((order) => (spec = order.spec));
void awaitOrder('stop').then((order) => {
  handover = order.handover;
  stopping.abort();
});
process.on('SIGTERM', () => stopping.abort());
// Ctrl-C reaches the whole process group, and the launcher decides how each process stops.
process.on('SIGINT', () => {});
process.on('disconnect', () => process.exit(1));
ignoreClosedOutput();

function tell(notice: Notice): Promise<unknown> {
  return new Promise((resolve) => process.send!(notice, resolve));
}

async function load(): Promise<(spec: Spec) => Promise<Service>> {
  if (agentsPath === undefined) {
    const { NameServer } = await import('../../naming/name-server.js');
    return (spec) => NameServer.start(spec as NameServerOptions);
  }
  const [{ prepareServer }] = await Promise.all([
    import('../run-server.js'),
    // The server would load this only once it starts, and now there is time.
    import('../../server/server.js'),
  ]);
  await Promise.race([mayLoad, aborted(stopping.signal)]);
  if (stopping.signal.aborted) await exit(0);
  surviveStrayErrors(id, () => spec?.log);
  const start = await prepareServer(agentsPath, policyPath);
  return (spec) => start(spec as ServerSpec, stopping.signal);
}

/** Not by Node's own flag, since the process that this one replaces has the port until now. */
async function openInspector(port: number): Promise<string | undefined> {
  const inspector = await import('node:inspector');
  // Node says so if the port is taken, and any other is better than none.
  for (const one of [port, 0]) if (!inspector.url()) inspector.open(one, '127.0.0.1');
  // Or the exit would wait for the debugger to leave.
  process.on('exit', () => inspector.close());
  return inspector.url();
}

async function run(): Promise<void> {
  const start = await load();
  await tell({ kind: 'loaded' });
  const given = await Promise.race([aborted(stopping.signal), ordered]);
  if (!given) return;
  const { inspectPort, ...options } = given;
  const inspector = inspectPort === undefined ? undefined : await openInspector(inspectPort);
  const service = await start(options);
  await serve(
    service,
    stopping.signal,
    () => tell({ kind: 'ready', address: service.address, inspector }),
    () => service.stop({ handover }),
  );
}

run().then(
  () => exit(0),
  async (error: unknown) => {
    const code = error instanceof DarxError ? error.code : 'INTERNAL';
    await tell({ kind: 'failed', code, message: messageOf(error) });
    await exit(1);
  },
);
