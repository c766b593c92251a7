import type { AwakeSet } from '../../agent/shard/awake-set.js';
import type { Env } from '../../base/env.js';
import { Share, STEP_BYTES, type HeapRoom } from '../../base/heap-room.js';
import type { Peers } from '../../membership/peers.js';
import type { Link } from '../../transport/link.js';

const LOOK_MS = 1000;
/** A server that was nearly full takes agents again below this share, so that it does not flap. */
const RELIEVED = Share.newAgents - 0.03;

/** What a server tells the others of its heap. */
export interface HeapReport {
  nearlyFull: boolean;
  /** The most that a turn may add to a state of which it has a copy. */
  roomBytes: number;
}

/** Notices a heap that is nearly full, and keeps the other servers told. */
export class HeapMonitor {
  private report: HeapReport | undefined;
  private due = false;

  constructor(
    env: Env,
    private readonly awake: AwakeSet,
    private readonly peers: Pick<Peers, 'allLinks'>,
    private readonly changed: (report: HeapReport) => void,
  ) {
    const { heap, clock } = env;
    if (!heap) return;
    const tick = (): void => {
      this.look(heap);
      clock.after(LOOK_MS, tick);
    };
    clock.defer(tick);
    heap.onPressure = () => {
      if (!this.due) clock.defer(() => this.look(heap));
      this.due = true;
    };
  }

  tell(link: Link | undefined): void {
    if (this.report) link?.send(['heap', this.report]);
  }

  private look(heap: HeapRoom): void {
    const { report: old } = this;
    const share = old?.nearlyFull ? RELIEVED : Share.newAgents;
    const most = share * heap.limitBytes;
    this.due = false;
    let used = heap.measure(share);
    if (used > most) {
      const freed = this.awake.shed();
      heap.release(freed);
      if (freed > 0) used = heap.measure(share);
    }
    const nearlyFull = used > most;
    // Below the line the figure includes garbage, and would have others refuse what fits.
    const room = Share.growth * heap.limitBytes - (nearlyFull ? used : 0);
    const roomBytes = Math.max(0, Math.floor(room / STEP_BYTES) * STEP_BYTES);
    if (nearlyFull === old?.nearlyFull && roomBytes === old.roomBytes) return;
    this.report = { nearlyFull, roomBytes };
    for (const link of this.peers.allLinks()) this.tell(link);
    this.changed(this.report);
  }
}
