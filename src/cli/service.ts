import type { DarxError } from '../base/errors.js';
import { aborted } from './process.js';

/** A server or a name server that has started. */
export interface Service {
  address: string;
  stop(options?: { handover: boolean }): Promise<void>;
  stopped: Promise<DarxError | undefined>;
}

/**
 * Announces a service, runs it until the signal, and stops it. Rejects if the service fails by
 * itself. `stop` is for a caller that learns only with the signal how the service is to stop.
 */
export async function serve(
  service: Service,
  signal: AbortSignal,
  announce: () => Promise<unknown>,
  stop = () => service.stop(),
): Promise<void> {
  try {
    await announce();
    await Promise.race([aborted(signal), service.stopped]);
  } finally {
    await stop();
  }
  const failure = await service.stopped;
  if (failure) throw failure;
}
