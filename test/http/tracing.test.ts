import { context, propagation, SpanKind, SpanStatusCode, trace } from '@opentelemetry/api';
import {
  InMemorySpanExporter,
  NodeTracerProvider,
  SimpleSpanProcessor,
} from '@opentelemetry/sdk-trace-node';
import { expect } from 'chai';
import { TaskShell } from 'darx';
import { TestCluster } from 'darx/testing';
import { startDashboard } from '../../src/dashboard/index.js';
import { Stub } from '../grpc/support.js';
import { ask } from './support.js';

const activeSpan = () => trace.getActiveSpan()?.spanContext();

/** Tells which trace it runs in. A trace is no part of the state, so it is read in an effect. */
class Relay extends TaskShell {
  state = { noted: [] as (string | undefined)[] };

  async traces(...next: string[]): Promise<(string | undefined)[]> {
    const own = await this.ctx.effect('look', () => activeSpan()?.traceId);
    const [first, ...rest] = next;
    return [own, ...(first ? await this.ctx.findTask<Relay>(first).call.traces(...rest) : [])];
  }

  async tell(other: string): Promise<void> {
    await this.ctx.findTask<Relay>(other).send.note();
  }

  refuse(how: string): unknown {
    if (how === 'class') throw new (class SoldOut extends Error {})();
    if (how === 'value') throw 'no';
    return Symbol('no reply can hold this');
  }

  note(): void {
    this.state.noted.push(activeSpan()?.traceId);
  }
}

describe('OpenTelemetry context', () => {
  const exporter = new InMemorySpanExporter();
  let cluster: TestCluster;
  const relay = (name: string) => cluster.client.findTask<Relay>(name);

  /** Runs in a new trace, and resolves with its id and the result. */
  const inNewTrace = <T>(run: () => Promise<T>) =>
    trace
      .getTracer('test')
      .startActiveSpan(
        'request',
        async (span) => [span.spanContext().traceId, await run()] as const,
      );

  before(async () => {
    new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }).register();
    cluster = await TestCluster.start({ agents: [Relay], ephemeral: true });
    for (const name of ['a', 'b', 'c']) await cluster.client.startTask(Relay, name);
  });
  after(async () => {
    await cluster?.stop();
    for (const api of [trace, context, propagation]) api.disable();
  });

  it('goes from a client through agent to agent, each message with its own', async () => {
    const chains = [1, 2, 3].map(() => inNewTrace(() => relay('a').call.traces('b', 'c')));
    const untraced = relay('a').call.traces('b');
    for (const [id, seen] of await Promise.all(chains)) expect(seen).to.deep.equal([id, id, id]);
    expect(await untraced).to.deep.equal([undefined, undefined]);
  });

  it("goes with a send, through an agent's outbox", async () => {
    const [id] = await inNewTrace(() => relay('a').send.tell('b'));
    await cluster.until(async () => (await relay('b').readState()).noted.length > 0);
    expect((await relay('b').readState()).noted).to.deep.equal([id]);
  });

  it('comes in with the metadata of a gRPC call', async () => {
    const id = '5c1f0e7a9b3d4c6e8f2a1b0d9e8c7f65';
    const headers = { traceparent: `00-${id}-b7ad6b7169203331-01` };
    const stub = new Stub(cluster.addresses[0]!);
    const traces = stub.call('a', 'traces', ['b'], {}, { headers });
    expect(await traces.finally(() => stub.client.close())).to.deep.equal([id, id]);
  });

  it('makes sends and jobs CONSUMER spans, and gives a failed turn its error.type', async () => {
    const [id] = await inNewTrace(async () => {
      await relay('c').send.note();
      await (await relay('c').begin.note()).result();
      await relay('c').call.note();
      await relay('c').send.refuse('class');
      for (const how of ['value', 'reply'])
        await relay('c')
          .call.refuse(how)
          .catch(() => {});
    });
    const turns = exporter
      .getFinishedSpans()
      .filter((span) => span.spanContext().traceId === id)
      .map(({ kind, status, attributes }) => [kind, status.code, attributes['error.type']]);
    const { UNSET, ERROR } = SpanStatusCode;
    expect(turns).to.deep.equal([
      [SpanKind.CONSUMER, UNSET, undefined],
      [SpanKind.CONSUMER, UNSET, undefined],
      [SpanKind.SERVER, UNSET, undefined],
      [SpanKind.CONSUMER, ERROR, 'SoldOut'],
      [SpanKind.SERVER, ERROR, '_OTHER'],
      [SpanKind.SERVER, ERROR, 'NOT_REPLICABLE'],
    ]);
  });

  it("comes from an HTTP request's traceparent, and makes each turn a child span", async () => {
    const http = await startDashboard({ client: cluster.client, listen: '127.0.0.1:0' });
    const id = '0af7651916cd43dd8448eb211c80319c';
    const { json } = await ask(http.url, '/v1/agents/a/call/traces', {
      body: { args: ['b'] },
      headers: { traceparent: `00-${id}-b7ad6b7169203331-01` },
    }).finally(() => http.close());
    expect(json).to.deep.equal({ result: [id, id] });

    const spans = () =>
      exporter.getFinishedSpans().filter((span) => span.spanContext().traceId === id);
    await cluster.until(() => spans().length === 2);
    const [inner, outer] = spans();
    expect(outer).to.deep.include({ name: 'Relay.traces', attributes: { 'darx.agent': 'a' } });
    expect(outer!.parentSpanContext?.spanId).to.equal('b7ad6b7169203331');
    expect(inner!.parentSpanContext?.spanId).to.equal(outer!.spanContext().spanId);
  });
});
