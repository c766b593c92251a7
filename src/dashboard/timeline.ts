import type { ClusterEvent, ServerStats } from '../client/status.js';
import type { TimelineItem } from './page/model.js';
import { cut } from './preview.js';

const KEPT_ITEMS = 100;
/** Alike events this close together are one item: a crash is one story, not a thousand. */
const BURST_MS = 3000;

interface Seen extends Pick<ServerStats, 'run' | 'eventCounts'> {
  /** Of its latest event. */
  serial: number;
}

/** The events of all servers in one list, which outlives the servers that saw them. */
export class Timeline {
  /** Newest first. */
  items: TimelineItem[] = [];
  /** What each server reported last. */
  private readonly seen = new Map<string, Seen>();
  private nextId = 1;

  add(reports: ServerStats[]): void {
    for (const { server, run, events, eventCounts } of reports) {
      const before = this.seen.get(server);
      const known = before?.run === run ? before : undefined;
      const after = known?.serial ?? 0;
      this.seen.set(server, { run, eventCounts, serial: events.at(-1)?.serial ?? after });

      const fresh = events.filter((event) => event.serial > after);
      const itemOfKind = new Map(fresh.map((event) => [event.kind, this.record(event)]));
      if (!known || !fresh[0]) continue;
      // A server keeps only its latest events, but counts them all.
      for (const kind of Object.keys(eventCounts) as ClusterEvent['kind'][]) {
        const counted = eventCounts[kind]! - (known.eventCounts[kind] ?? 0);
        const unlisted = counted - fresh.filter((event) => event.kind === kind).length;
        if (unlisted <= 0) continue;
        const item = itemOfKind.get(kind);
        const message = `${unlisted} in a burst`;
        if (item) item.count += unlisted;
        else this.record({ ...fresh[0], kind, agent: undefined, message });
      }
    }
    this.items = this.items.sort((a, b) => b.time - a.time || b.id - a.id).slice(0, KEPT_ITEMS);
  }

  private record({ time, server, kind, agent, message }: ClusterEvent): TimelineItem {
    const alike = (item: TimelineItem) =>
      item.kind === kind && item.server === server && Math.abs(time - item.time) < BURST_MS;
    let item = agent === undefined ? undefined : this.items.find(alike);
    if (!item) {
      item = { id: this.nextId++, time, server, kind, agent, message: cut(message), count: 0 };
      this.items.push(item);
    }
    item.count++;
    return item;
  }
}
