import { systemClock } from '../base/clock.js';
import { DarxError } from '../base/errors.js';
import { within } from '../base/scope.js';
import { HTTP_LIMITS } from './limits.js';

/**
 * Waits briefly for an answer from the cluster. A client waits out a takeover in silence, whereas
 * whoever is watching wants to be told that there is one.
 */
export async function look<T extends object>(what: string, answer: Promise<T>): Promise<T> {
  const value = await within(systemClock, HTTP_LIMITS.lookMs, answer);
  if (value) return value;
  throw new DarxError('UNAVAILABLE', `${what} has not answered for ${HTTP_LIMITS.lookMs} ms.`);
}
