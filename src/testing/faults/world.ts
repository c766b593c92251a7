import type { Clock } from '../../base/clock.js';
import type { Conditions } from './conditions.js';
import type { Wire } from './wire.js';

/** What all the processes of a cluster share. */
export interface World {
  clock: Clock;
  conditions: Conditions;
  wires: Set<Wire>;
  /** How long one step of a disk commit takes on a healthy disk. */
  diskMs(): number;
}
