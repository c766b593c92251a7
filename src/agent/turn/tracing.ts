import type * as Api from '@opentelemetry/api';
import { isError } from '../../base/assert.js';
import { DarxError } from '../../base/errors.js';
import { loadPackage } from '../../base/package-files.js';

type Carrier = Record<string, string>;

/** Where OpenTelemetry keeps what a process has set up, for all copies of its API to find. */
const SET_UP = Symbol.for('opentelemetry.js.api.1');

let loaded: typeof Api | undefined;

/** Loaded on first use, since most processes trace nothing. */
function api(): typeof Api {
  return (loaded ??= loadPackage<typeof Api>('@opentelemetry/api'));
}

/** The caller's trace context, if OpenTelemetry is set up and there is one. */
export function activeTrace(): Carrier | undefined {
  if (!(SET_UP in globalThis)) return undefined;
  const { context, propagation, ROOT_CONTEXT } = api();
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
    /** Whether its sender waits for it. */
    awaited: boolean,
  ) {
    const { propagation, trace, ROOT_CONTEXT, SpanKind } = api();
    const remote = propagation.extract(ROOT_CONTEXT, parent);
    const kind = awaited ? SpanKind.SERVER : SpanKind.CONSUMER;
    const options = { kind, attributes: { 'darx.agent': agent } };
    this.span = trace.getTracer('darx').startSpan(title, options, remote);
    this.context = trace.setSpan(remote, this.span);
  }

  within<T>(work: () => T): T {
    return api().context.with(this.context, work);
  }

  /** What the turn's calls and sends carry. */
  carrier(): Carrier {
    return activeTrace() ?? this.parent;
  }

  end(errorType: string | undefined): void {
    if (errorType !== undefined) {
      this.span
        .setAttribute('error.type', errorType)
        .setStatus({ code: api().SpanStatusCode.ERROR });
    }
    this.span.end();
  }
}

/** darx's code, or the name of the error or else of its class. `_OTHER` is OpenTelemetry's fallback. */
export function errorTypeOf(thrown: unknown): string {
  try {
    if (thrown instanceof DarxError) return thrown.code;
    if (isError(thrown))
      return String(thrown.name === 'Error' ? thrown.constructor.name : thrown.name);
  } catch {
    // A user's getter has thrown.
  }
  return '_OTHER';
}
