/** Answers those who ask after a job, on the leader. Each asks for its next page, so none slows the agent. */
import { hasCode } from '../../base/assert.js';
import { checkCount, invalid } from '../../base/check.js';
import type { Clock, Timer } from '../../base/clock.js';
import { decodeError, decodeValue, encodeValue } from '../../base/codec.js';
import { DarxError } from '../../base/errors.js';
import type { Agent } from '../agent.js';
import type { JobPage, JobQuery, JobStatus } from '../api/job.js';
import { Msg, errorOf, isFailure, subjectOf, type Message, type Reply } from '../ledger/entry.js';
import { sizeOfPart, type JobRecord, type StoredPart } from '../ledger/jobs.js';
import { isAgentSender } from '../ledger/ledger.js';
import type { Caller } from '../ledger/mailbox.js';
import { failure } from '../turn/dispatch.js';
import type { LeaderServices, ReplicatedLog } from './leader-services.js';

const PAGE_BYTES = 1024 * 1024;
/** After this long a client hears that there is nothing new, so that abandoned reads do not pile up. */
const LONGEST_READ_MS = 600_000;

interface Read {
  readonly caller: Caller;
  readonly serial: number;
  readonly query: JobQuery;
  timer?: Timer;
}

export class JobReads {
  private readonly waiting = new Map<JobRecord, Set<Read>>();

  constructor(
    private readonly agent: Agent,
    private readonly log: ReplicatedLog,
    private readonly services: Pick<LeaderServices, 'confirmRead'>,
    private readonly clock: Clock,
  ) {}

  get active(): boolean {
    return [...this.waiting.values()].some((reads) =>
      [...reads].some(({ caller }) => !caller.closed),
    );
  }

  /** A read changes nothing, so a retry is simply answered again. */
  take(caller: Caller, ack: number, message: Message): void {
    const serial = message[Msg.serial];
    try {
      const read: Read = { caller, serial, query: queryOf(message) };
      const job = findJob(this.agent, subjectOf(message));
      if (hasNews(job, read)) this.answer(job, read);
      else this.hold(job, read, ack);
    } catch (error) {
      this.reply(caller, serial, failure(error).reply, true);
    }
  }

  /** Follows an entry that adds to a job's output or ends it. */
  changed(id: string): void {
    const job = this.agent.ledger.jobs!.get(id);
    const reads = this.waiting.get(job);
    if (!reads) return;
    const look = (): void => {
      for (const read of reads) if (hasNews(job, read)) this.answer(job, read);
    };
    // Parts that are emitted in one go share a page.
    if (job.endedAt === null) queueMicrotask(look);
    else look();
  }

  private hold(job: JobRecord, read: Read, ack: number): void {
    const reads = this.waiting.get(job) ?? new Set();
    this.waiting.set(job, reads.add(read));
    // Each of an agent's reads is a step, of which a turn has only so many.
    if (isAgentSender(read.caller.sender)) {
      for (const other of reads) {
        const givenUp = other.caller === read.caller && other.serial <= ack;
        if (givenUp || other.caller.closed) this.release(job, other);
      }
    } else
      read.timer = this.clock.after(LONGEST_READ_MS, () => {
        this.release(job, read);
        read.caller.reply(read.serial, null);
      });
  }

  private release(job: JobRecord, read: Read): void {
    const reads = this.waiting.get(job);
    read.timer?.cancel();
    if (reads?.delete(read) && reads.size === 0) this.waiting.delete(job);
  }

  private answer(job: JobRecord, read: Read): void {
    const [wanted, after] = read.query;
    this.release(job, read);
    const page: JobPage = {
      status: statusOf(this.agent, job),
      parts: wanted === 'output' ? partsAfter(job, after) : [],
      reply: wanted === 'result' ? job.reply : null,
    };
    const mayBeStale = wanted === 'status' && job.endedAt === null;
    this.reply(read.caller, read.serial, encodeValue(page, 'a page of a job'), mayBeStale);
  }

  /** With `confirm` it first proves that no successor knows better. A tombstone has no log for that. */
  private reply(caller: Caller, serial: number, reply: Reply, confirm: boolean): void {
    const send = (): void => caller.reply(serial, reply);
    if (confirm) this.services.confirmRead(send);
    else this.log.afterCommit(send);
  }
}

export function findJob({ ledger, name, services }: Agent, id: string): JobRecord {
  const { clock, limits } = services.env;
  const job = ledger.jobs?.find(id, clock.now());
  if (job) return job;
  const text = `Agent "${name}" has no job "${id.slice(0, 100)}". It keeps one for ${limits.keepJobMs} ms after its end, and only the latest past the limits keptJobs and keptJobBytes. An agent with a group of its own takes its jobs along when it ends.`;
  throw new DarxError('UNKNOWN_JOB', text);
}

function queryOf(message: Message): JobQuery {
  const [wanted, after] = decodeValue(message[Msg.args]) as JobQuery;
  if (!['status', 'result', 'output'].includes(wanted))
    throw invalid('What is read of a job', 'its status, result or output', wanted);
  return [wanted, checkCount('after', after, 0)];
}

function hasNews(job: JobRecord, { query: [wanted, after] }: Read): boolean {
  if (wanted === 'status' || job.endedAt !== null) return true;
  return wanted === 'output' && job.parts.length > after;
}

function partsAfter({ parts }: JobRecord, after: number): StoredPart[] {
  let end = after;
  for (let bytes = 0; end < parts.length && bytes < PAGE_BYTES; end++)
    bytes += sizeOfPart(parts[end]!);
  return parts.slice(after, end);
}

function statusOf({ ledger, turn }: Agent, job: JobRecord): JobStatus {
  const { id, handler, caller, begunAt, endedAt, reply } = job;
  const lastSerial = job.parts.length;
  const known = { id, handler, ...(caller !== null && { caller }), begunAt, lastSerial };
  if (endedAt !== null) {
    if (!isFailure(reply)) return { ...known, state: 'done', endedAt };
    const cancelled = hasCode(decodeError(errorOf(reply)), 'CANCELLED');
    return { ...known, state: cancelled ? 'cancelled' : 'failed', endedAt };
  }
  if (ledger.currentJob !== job || !(turn ?? ledger.record)) return { ...known, state: 'queued' };
  if (!ledger.record?.parked) return { ...known, state: 'running' };
  const [signals, until] = ledger.record.parked;
  return { ...known, state: 'waiting', waitsFor: { signals, ...(until !== null && { until }) } };
}
