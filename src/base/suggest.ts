import { closest, distance } from 'fastest-levenshtein';

/** A sentence, with a leading space, that names the nearest candidate. Empty if none is near. */
export function suggest(wrong: string, candidates: Iterable<string>): string {
  const all = [...candidates];
  if (all.length === 0) return '';
  const best = all.find((one) => one.toLowerCase() === wrong.toLowerCase()) ?? closest(wrong, all);
  const near = distance(wrong.toLowerCase(), best.toLowerCase()) <= Math.max(2, wrong.length / 3);
  return near && best !== wrong ? ` Did you mean ${JSON.stringify(best)}?` : '';
}
