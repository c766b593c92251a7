import type { Clock } from './clock.js';
import type { HeapRoom } from './heap-room.js';
import type { Limits } from './limits.js';
import type { Log } from './logger.js';
import type { Random } from './random.js';
import type { Voucher } from './voucher.js';

/** What a process takes from its surroundings, apart from the network and the disk. */
export interface Env {
  clock: Clock;
  random: Random;
  limits: Limits;
  log: Log;
  /** Only a server bounds what it builds. */
  heap?: HeapRoom;
  /** Only a server has one. */
  voucher?: Voucher;
}
