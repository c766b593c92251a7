import {
  ROOT_CONTEXT,
  SpanKind,
  SpanStatusCode,
  context,
  propagation,
  trace,
} from '@opentelemetry/api';

type Carrier = Record<string, string>;

/** The caller's trace context, if OpenTelemetry is set up and there is one. */
export function activeTrace(): Carrier | undefined {
  const active = context.active();
  if (active === ROOT_CONTEXT) return undefined;
  const carrier: Carrier = {};
  propagation.inject(active, carrier);
  return Object.keys(carrier).length > 0 ? carrier : undefined;
}

/** A span for one turn, as a child of its sender's. */
export class TurnSpan {
  private readonly context;
  private readonly span;

  constructor(
    /** Passed on as it is where this process has no OpenTelemetry of its own. */
    private readonly parent: Carrier,
    title: string,
    agent: string,
  ) {
    const remote = propagation.extract(ROOT_CONTEXT, parent);
    const options = { kind: SpanKind.SERVER, attributes: { 'darx.agent': agent } };
    this.span = trace.getTracer('darx').startSpan(title, options, remote);
    this.context = trace.setSpan(remote, this.span);
  }

  within<T>(work: () => T): T {
    return context.with(this.context, work);
  }

  /** What the turn's calls and sends carry. */
  carrier(): Carrier {
    return activeTrace() ?? this.parent;
  }

  end(failed: boolean): void {
    if (failed) this.span.setStatus({ code: SpanStatusCode.ERROR });
    this.span.end();
  }
}
