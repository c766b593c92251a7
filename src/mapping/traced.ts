import { context, propagation, trace } from '@opentelemetry/api';

/** Runs `send` in the trace that a request's headers name. */
export function traced<T>(headers: object, send: () => T): T {
  // Where the protocol is instrumented, its span already descends from the caller's.
  const active = context.active();
  return context.with(trace.getSpan(active) ? active : propagation.extract(active, headers), send);
}
