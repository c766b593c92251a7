import { invalid } from '../base/check.js';
import { DarxError } from '../base/errors.js';

/** Reads labels that are written `name=value`. The value may hold further equals signs. */
export function labelsFromText(texts: readonly string[]): Record<string, string> {
  const labels = new Map<string, string>();
  for (const text of texts) {
    const equals = text.indexOf('=');
    if (equals < 1) throw invalid('A label', 'written name=value', text);
    const name = text.slice(0, equals);
    if (labels.has(name)) {
      const message = `The label "${name}" is given twice, and an agent has one value for it.`;
      throw new DarxError('INVALID_ARGUMENT', message);
    }
    labels.set(name, text.slice(equals + 1));
  }
  return Object.fromEntries(labels);
}
