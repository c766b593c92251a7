import { format } from './results.js';

const PANELS = {
  'Writes a second, 256 in flight (more is better)':
    /^writes\/s, (floor|etcd|\w+ in memory.*|\w+ on disk)$/,
  'Median latency in ms, one at a time': /^p50 ms, (.*)$/,
  "Callers' longest pause in ms": /^pause ms, ((?:etcd|passive).*)$/,
};
const [WIDTH, LABELS, BARS, ROW] = [720, 250, 390, 20];

/** The headline medians, as SVG. */
export function chart(results) {
  const parts = [];
  let y = 4;
  for (const [title, pattern] of Object.entries(PANELS)) {
    const rows = [...results.samples.keys()].filter((name) => pattern.test(name));
    const longest = Math.max(...rows.map((name) => results.median(name)));
    parts.push(`<text x="12" y="${(y += 26)}" font-weight="600">${title}</text>`);
    y += 4;
    for (const name of rows) {
      const width = Math.max(1, Math.round((BARS * results.median(name)) / longest));
      const fill = /floor|etcd/.test(name) ? '#8c959f' : '#2f6fdd';
      y += ROW;
      parts.push(
        `<text x="${LABELS - 8}" y="${y}" text-anchor="end">${pattern.exec(name)[1]}</text>`,
        `<rect x="${LABELS}" y="${y - 12}" width="${width}" height="15" rx="2" fill="${fill}"/>`,
        `<text x="${LABELS + width + 6}" y="${y}">${format(results.median(name))}</text>`,
      );
    }
  }
  const size = `width="${WIDTH}" height="${y + 18}"`;
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" ${size} font-family="sans-serif" font-size="13" fill="#1f2328">`,
    `<rect ${size} rx="6" fill="#fff"/>`,
    ...parts,
    '</svg>\n',
  ].join('\n');
}
