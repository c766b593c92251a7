import { getHeapSpaceStatistics, getHeapStatistics, setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import type { HeapGauge } from './heap-room.js';

/** V8's limit includes the young generation, which unless a flag says otherwise is this small. */
const YOUNG_SHARE = 0.05;
const MiB = 1024 * 1024;
/** Young objects are not counted, and this many may grow old at once. */
const PROMOTED_BYTES = 16 * MiB;

let collectGarbage: (() => void) | undefined;

/** This process's old generation, which is what runs out. */
export function systemHeap(): HeapGauge {
  const flags = `${process.env.NODE_OPTIONS ?? ''} ${process.execArgv.join(' ')}`;
  const megabytes = [...flags.matchAll(/--max[-_]old[-_]space[-_]size=(\d+)/g)].at(-1)?.[1];
  const whole = getHeapStatistics().heap_size_limit;
  const old = Math.min(Number(megabytes) * MiB || Infinity, (1 - YOUNG_SHARE) * whole);
  return {
    limitBytes: Math.max(old - PROMOTED_BYTES, old / 2),
    usedBytes: () =>
      getHeapSpaceStatistics()
        .filter(({ space_name }) => space_name !== 'new_space')
        .reduce((sum, { space_used_size }) => sum + space_used_size, 0),
    collect: () => (collectGarbage ??= collector())(),
  };
}

/** Node has no function for it, but a context that is made under this flag has one. */
function collector(): () => void {
  const { gc } = globalThis as { gc?: () => void };
  if (gc) return gc;
  setFlagsFromString('--expose-gc');
  const collect = runInNewContext('gc') as () => void;
  setFlagsFromString('--no-expose-gc');
  return collect;
}
