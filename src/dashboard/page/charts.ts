import { byId, show, svg } from './dom.js';
import { duration, rate } from './format.js';
import type { Overview, TrafficPoint } from './model.js';

const SPAN_MS = 60_000;
/** Points further apart than this are not joined: nothing is known of the time between. */
const GAP_MS = 5000;
const MARGIN = { left: 52, right: 14, top: 8, bottom: 22 };

interface Series {
  field: Exclude<keyof TrafficPoint, 'time'>;
  /** The id of its figure in the legend, and the class of its line. */
  id: string;
}

export function showCharts(overview: Overview): void {
  chart('rate-chart', overview, rate, [
    { field: 'turnsPerSecond', id: 'handled' },
    { field: 'failedPerSecond', id: 'failed' },
  ]);
  chart('latency-chart', overview, duration, [
    { field: 'p99Ms', id: 'p99' },
    { field: 'p50Ms', id: 'p50' },
  ]);
}

function chart(id: string, overview: Overview, format: (n: number) => string, all: Series[]): void {
  const { time: now, traffic, timeline } = overview;
  const points = traffic.filter((point) => point.time >= now - SPAN_MS);
  const { clientWidth, clientHeight } = byId(id);
  const [left, right] = [MARGIN.left, clientWidth - MARGIN.right];
  const [top, bottom] = [MARGIN.top, clientHeight - MARGIN.bottom];
  const most = roundUp(Math.max(...points.flatMap((p) => all.map(({ field }) => p[field] ?? 0))));
  const x = (time: number) => (right - ((right - left) * (now - time)) / SPAN_MS).toFixed(1);
  const y = (value: number) => (bottom - ((bottom - top) * value) / most).toFixed(1);

  const grid = [0, most / 2, most].map((value) => [
    svg('path', { class: 'grid', d: `M${left},${y(value)}H${right}` }),
    svg('text', { class: 'y', x: left - 8, y: y(value) }, value ? format(value) : '0'),
  ]);
  const ticks = [SPAN_MS, SPAN_MS / 2, 0].map((ago) =>
    svg('text', { x: x(now - ago), y: bottom + 17 }, ago ? `−${ago / 1000} s` : 'now'),
  );
  const marks = timeline
    .filter(({ kind, time }) => kind === 'takeover' && time >= now - SPAN_MS && time <= now)
    .map(({ time }) => svg('path', { class: 'mark', d: `M${x(time)},${top}V${bottom}` }));
  const lines = all.map(({ field, id: name }, order) => {
    const latest = points.at(-1);
    const value = latest && now - latest.time < GAP_MS ? latest[field] : undefined;
    show(name, value === undefined ? '–' : format(value));
    // A second line that lies on the axis would only hide the first.
    if (order > 0 && !points.some((point) => point[field])) return [];
    return runs(points, field).map((run) => {
      // `h0` makes a lone point show as a dot.
      const line = `M${run.map((p) => `${x(p.time)},${y(p[field]!)}`).join('L')}h0`;
      const area = `${line}V${bottom}H${x(run[0]!.time)}Z`;
      return svg(
        'g',
        { class: name },
        svg('path', { class: 'area', d: area }),
        svg('path', { class: 'line', d: line }),
      );
    });
  });
  show(id, svg('svg', { 'aria-hidden': 'true' }, grid, ticks, marks, lines));
}

/** The unbroken stretches of a series. */
function runs(points: TrafficPoint[], field: Series['field']): TrafficPoint[][] {
  const found: TrafficPoint[][] = [];
  points.forEach((point, i) => {
    if (point[field] === undefined) return;
    const before = points[i - 1];
    if (before?.[field] !== undefined && point.time - before.time < GAP_MS)
      found.at(-1)!.push(point);
    else found.push([point]);
  });
  return found;
}

/** The next number that halves neatly. */
function roundUp(value: number): number {
  if (!(value > 1)) return 1;
  const power = 10 ** Math.floor(Math.log10(value));
  return power * ([1, 2, 3, 4, 6, 8].find((step) => step * power >= value) ?? 10);
}
