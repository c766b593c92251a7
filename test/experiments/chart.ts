/** Draws the criticality experiment as SVG: two panels of bars, grouped by budget. */
import { BUDGETS, SHARINGS, type Sharing } from './market.js';

export interface Estimate {
  mean: number;
  margin: number;
}

export interface Row {
  budget: number;
  sharing: Sharing;
  finished: Estimate;
  loss: Estimate;
}

const COLOURS: Record<Sharing, string> = {
  uniform: '#6b7785',
  random: '#e0a030',
  adaptive: '#1f6fd0',
};
const PANEL = { width: 400, left: 50, top: 50, height: 200, group: 110, bar: 30 };
const BASELINE = PANEL.top + PANEL.height;

function text(x: number, y: number, words: string | number, more = 'text-anchor="middle"'): string {
  return `<text x="${x}" y="${y.toFixed(1)}" ${more}>${words}</text>`;
}

function panel(rows: Row[], what: 'finished' | 'loss', title: string, digits: number): string[] {
  const { left, height, group, bar } = PANEL;
  const highest = Math.max(...rows.map((row) => row[what].mean + row[what].margin));
  const top = what === 'finished' ? 100 : 4 * Math.max(1, Math.ceil(highest / 4));
  const y = (value: number): number =>
    BASELINE - (height * Math.max(0, Math.min(top, value))) / top;
  const grid = [0, 1, 2, 3, 4].flatMap((step) => [
    `<path d="M${left} ${y((top * step) / 4)}h${group * BUDGETS.length}" stroke="#ddd"/>`,
    text(left - 6, y((top * step) / 4) + 4, (top * step) / 4, 'text-anchor="end"'),
  ]);
  const bars = rows.flatMap(({ budget, sharing, [what]: { mean, margin } }) => {
    const x = left + 10 + group * BUDGETS.indexOf(budget) + bar * SHARINGS.indexOf(sharing);
    const middle = x + bar / 2 - 1;
    return [
      `<path d="M${x} ${BASELINE}V${y(mean).toFixed(1)}h${bar - 2}V${BASELINE}" fill="${COLOURS[sharing]}"/>`,
      `<path d="M${middle} ${y(mean - margin).toFixed(1)}V${y(mean + margin).toFixed(1)}" stroke="#222"/>`,
      text(middle, y(mean + margin) - 4, mean.toFixed(digits)),
    ];
  });
  const labels = BUDGETS.map((budget, i) =>
    text(left + group * (i + 0.5), BASELINE + 18, `budget ${budget}`),
  );
  return [text(left, 22, title, 'font-weight="bold" font-size="14"'), ...grid, ...bars, ...labels];
}

export function chartOf(rows: Row[], seeds: number): string {
  const legend = SHARINGS.flatMap((sharing, i) => [
    `<rect x="${50 + 90 * i}" y="288" width="12" height="12" fill="${COLOURS[sharing]}"/>`,
    text(68 + 90 * i, 298, sharing, 'text-anchor="start"'),
  ]);
  return [
    '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 800 316" font-family="sans-serif" font-size="12" fill="#222">',
    '<title>Runs that finish and criticality-weighted loss, by budget and way of sharing</title>',
    '<rect width="800" height="316" fill="#fff"/>',
    ...panel(rows, 'finished', 'Runs that finish their job, %', 0),
    `<g transform="translate(${PANEL.width})">`,
    ...panel(rows, 'loss', 'Criticality-weighted loss of a run', 1),
    '</g>',
    ...legend,
    text(780, 298, `${seeds} seeds; lines are 95% confidence intervals`, 'text-anchor="end"'),
    '</svg>\n',
  ].join('\n');
}
