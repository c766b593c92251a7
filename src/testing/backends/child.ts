/** The main module of a child process of the `'process'` back end. */
import { writeFileSync } from 'node:fs';
import { messageOf } from '../../base/assert.js';
import { DarxError } from '../../base/errors.js';
import { Sandbox } from '../faults/sandbox.js';
import { breakWires } from '../faults/wire.js';
import { claimFile, type ChildLaunch, type Notice, type Order } from './child-protocol.js';
import { LocalLife } from './local-life.js';
import { realBoot, realWorld } from './real-boot.js';

const world = realWorld();
let life: LocalLife | undefined;

function tell(notice: Notice, then: () => void = () => {}): void {
  process.send!(notice, then);
}

function start({ launch, data, claims }: ChildLaunch): Promise<string | undefined> {
  life = new LocalLife(new Sandbox(world, launch.id), realBoot(launch, data, 'own'), {
    claim(trap) {
      try {
        writeFileSync(claimFile(claims, trap), String(process.pid), { flag: 'wx' });
      } catch {
        return false;
      }
      return process.kill(process.pid, 'SIGKILL');
    },
  });
  life.onEnd = ({ error }) => {
    const exit = () => void life!.release().then(() => process.exit(error ? 1 : 0));
    if (!error) return queueMicrotask(exit);
    const code = error instanceof DarxError ? error.code : 'INTERNAL';
    tell({ failure: { code, message: messageOf(error) } }, exit);
  };
  return life.started;
}

function obey(order: Order): unknown {
  switch (order.op) {
    case 'start':
      return start(order.start);
    case 'heed':
      return world.conditions.adopt(order.conditions);
    case 'busy':
      return void Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, order.ms);
    case 'succumb':
      return life?.succumb();
    case 'inspect':
      return life?.inspect(order.agent).then((found) => {
        // The state is a getter, which sending the answer would call.
        if (found && !order.withState) delete found.state;
        return found;
      });
    case 'break':
      return breakWires(world, order.one, order.other);
  }
}

process.on('message', async ({ serial, order }: { serial: number; order: Order }) => {
  tell({ answers: serial, result: await obey(order) });
});
process.on('SIGTERM', () => void (life ? life.stop() : process.exit()));
process.on('disconnect', () => process.kill(process.pid, 'SIGKILL'));
