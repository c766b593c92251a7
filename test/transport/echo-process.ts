// A peer to kill or freeze. Echoes frames, and prints its address. Given an address, dials it too.
import { silentLog } from '../../src/base/logger.js';
import { grpcNetwork } from '../../src/transport/grpc-network.js';
import type { Pipe } from '../../src/transport/network.js';

function echo(pipe: Pipe): void {
  pipe.events = { frame: (bytes) => pipe.write(bytes), progress() {}, closed() {} };
}

const network = grpcNetwork({}, silentLog);
console.log((await network.listen('127.0.0.1:0', echo)).address);
if (process.argv[2]) echo(network.dial(process.argv[2], 'server'));
process.stdin.on('end', () => process.exit()).resume();
