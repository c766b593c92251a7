import { expect } from 'chai';
import type { ClusterEvent, ServerStats, TaskSummary } from '../../src/client/status.js';
import { pageOfAgents } from '../../src/dashboard/agent-search.js';
import { serverMetrics } from '../../src/http/metrics.js';
import { Timeline } from '../../src/dashboard/timeline.js';
import { Traffic } from '../../src/dashboard/traffic.js';

function stats(fields: Partial<ServerStats>, counts = [0, 0, 0]): ServerStats {
  return {
    server: 's1',
    run: 'first',
    uptimeMs: 0,
    leaders: 0,
    replicants: 0,
    turns: 0,
    failedTurns: 0,
    duplicates: 0,
    commitLatency: { boundsMs: [1, 3], counts, sumMs: 250 },
    eventCounts: {},
    events: [],
    ...fields,
  };
}

describe("the dashboard's traffic", () => {
  it('takes rates and latencies from what changed between two reports', () => {
    const traffic = new Traffic();
    traffic.add(0, [stats({ uptimeMs: 1000, turns: 50 }, [70, 0, 0])]);
    traffic.add(1, [stats({ uptimeMs: 3000, turns: 250, failedTurns: 4 }, [70, 10, 0])]);
    expect(traffic.points).to.deep.equal([
      { time: 1, turnsPerSecond: 100, failedPerSecond: 2, p50Ms: 2, p99Ms: 2.98 },
    ]);
  });

  it('makes no spike of a server that restarts or misses reports', () => {
    const traffic = new Traffic();
    const other = (seconds: number) =>
      stats({ server: 's2', uptimeMs: seconds * 1000, turns: seconds * 10 });
    traffic.add(0, [stats({ uptimeMs: 500, turns: 9000 }), other(0)]);
    traffic.add(1, []);
    traffic.add(2, [stats({ run: 'second', uptimeMs: 900, turns: 3 }), other(2)]);
    expect(traffic.points.map((point) => point.turnsPerSecond)).to.deep.equal([10]);
  });
});

describe("the dashboard's timeline", () => {
  const event = (serial: number, kind: ClusterEvent['kind'], agent?: string): ClusterEvent => ({
    serial,
    time: serial,
    server: 's1',
    kind,
    agent,
    message: '',
  });
  const lines = ({ items }: Timeline) => items.map(({ kind, count }) => `${kind} ${count}`);

  it("shows an event once, and keeps it past its server's restart", () => {
    const timeline = new Timeline();
    timeline.add([stats({ events: [event(1, 'suspect')] })]);
    timeline.add([stats({ events: [event(1, 'suspect')] })]);
    timeline.add([stats({ run: 'second', events: [event(1, 'trust')] })]);
    expect(lines(timeline)).to.deep.equal(['trust 1', 'suspect 1']);
  });

  it('makes one item of a burst, counting the events that the server no longer lists', () => {
    const timeline = new Timeline();
    timeline.add([stats({})]);
    const events = [event(2999, 'takeover', 'a'), event(3000, 'takeover', 'b')];
    timeline.add([stats({ events, eventCounts: { takeover: 3000, drop: 70 } })]);
    expect(lines(timeline)).to.deep.equal(['drop 1', 'takeover 3000']);
    expect(timeline.items[0]!.message).to.equal('70 in a burst');
  });
});

describe("the dashboard's map of 10,000 agents", () => {
  const agents = Array.from({ length: 10_000 }, (_, i): TaskSummary => {
    const servers = i % 1000 === 0 ? ['s1', 's3'] : ['s1', 's2'];
    const replicants = servers.map((server, rank) => ({
      server,
      role: rank === 0 ? ('leader' as const) : ('backup' as const),
      strategy: 'passive' as const,
      inSync: true,
    }));
    const policy = { replicas: 2, minInSync: 1, strategy: 'passive', reason: '' } as const;
    return { name: `room/${i}`, type: 'Room', epoch: 1, leader: 's1', replicants, ...policy };
  });
  const find = (text: string, page = 0, degradedOnly = false) =>
    pageOfAgents(agents, new Set(['s3']), { text, page, degradedOnly });

  it('gives the browser one page, and the last for a page past the end', () => {
    expect(find('').rows).to.have.length(20);
    expect(find('', 9999)).to.include({ page: 499, matching: 10_000, degraded: 10 });
    expect(find('', 9999).rows.at(-1)!.name).to.equal('room/9999');
  });

  it('finds agents by words, and those that lack a replicant', () => {
    expect(find('PASSIVE /4321').rows.map(({ name }) => name)).to.deep.equal(['room/4321']);
    expect(find('', 0, true).rows.map((row) => row.trouble)).to.deep.equal(
      new Array(10).fill('1 of 2'),
    );
  });
});

describe('the latency histogram', () => {
  it('is cumulative and in seconds', async () => {
    expect(await serverMetrics(stats({}, [4, 2, 1]))).to.include(
      [
        '# TYPE darx_commit_latency_seconds histogram',
        'darx_commit_latency_seconds_bucket{server="s1",le="0.001"} 4',
        'darx_commit_latency_seconds_bucket{server="s1",le="0.003"} 6',
        'darx_commit_latency_seconds_bucket{server="s1",le="+Inf"} 7',
        'darx_commit_latency_seconds_sum{server="s1"} 0.25',
        'darx_commit_latency_seconds_count{server="s1"} 7',
      ].join('\n'),
    );
  });
});
