/** An agent's jobs: those in its mailbox, and those that ended not long ago. This is a stored format. */
import { invariant } from '../../base/assert.js';
import type { Limits } from '../../base/limits.js';
import { Queue } from '../../base/queue.js';
import { sizeOfReply, type Reply } from './entry.js';

/** An encoded value, or the serials that it retracts. Its own serial is its place, from 1. */
export type StoredPart = Uint8Array | number[];

export interface JobRecord {
  readonly id: string;
  readonly handler: string;
  readonly caller: string | null;
  readonly begunAt: number;
  endedAt: number | null;
  reply: Reply;
  readonly parts: StoredPart[];
  /** The size of its parts. */
  bytes: number;
  /** How many parts came from the handler itself, which a replay passes over. */
  emitted: number;
  /** By step, the serials that an unfinished effect's latest run has emitted. */
  standing: Record<number, number[]>;
}

/** What a part costs besides its bytes. */
const PART_BYTES = 16;

export const sizeOfPart = (part: StoredPart): number => part.length + PART_BYTES;
const sizeOfJob = ({ bytes, reply }: JobRecord): number => bytes + sizeOfReply(reply);

export class Jobs {
  private readonly all = new Map<string, JobRecord>();
  /** In the order in which they ended. */
  private readonly ended = new Queue<JobRecord>();
  private endedBytes = 0;

  constructor(
    private readonly limits: Limits,
    image: JobRecord[] = [],
  ) {
    for (const job of image) {
      this.all.set(job.id, job);
      if (job.endedAt !== null) this.keep(job);
    }
  }

  /** One whose time is up is not found, though only the end of a later job removes it. */
  find(id: string, now: number): JobRecord | undefined {
    const job = this.all.get(id);
    return job && !this.hasExpired(job, now) ? job : undefined;
  }

  get(id: string): JobRecord {
    const job = this.all.get(id);
    invariant(job, 'a job is kept while its message is in the mailbox');
    return job;
  }

  begin(id: string, handler: string, caller: string | null, begunAt: number): void {
    const blank = { endedAt: null, reply: null, parts: [], bytes: 0, emitted: 0, standing: {} };
    this.all.set(id, { id, handler, caller, begunAt, ...blank });
  }

  /** Without a step it is the handler's own. Without a value it retracts what the step has emitted. */
  emit(id: string, step: number | null, value: Uint8Array | null): void {
    const job = this.get(id);
    const part = value ?? job.standing[step!] ?? [];
    const serial = job.parts.push(part);
    job.bytes += sizeOfPart(part);
    if (step === null) job.emitted++;
    else if (value) (job.standing[step] ??= []).push(serial);
    else delete job.standing[step];
  }

  end(id: string, reply: Reply, now: number): void {
    const { keptJobs, keptJobBytes } = this.limits;
    const job = Object.assign(this.get(id), { reply, endedAt: now, standing: {} });
    this.keep(job);
    while (this.ended.length > 1) {
      const oldest = this.ended.at(0)!;
      const fits = this.ended.length <= keptJobs && this.endedBytes <= keptJobBytes;
      if (fits && !this.hasExpired(oldest, now)) return;
      this.ended.shift();
      this.all.delete(oldest.id);
      this.endedBytes -= sizeOfJob(oldest);
    }
  }

  image(): JobRecord[] {
    const open = [...this.all.values()].filter(({ endedAt }) => endedAt === null);
    return [...this.ended.toArray(), ...open];
  }

  private keep(job: JobRecord): void {
    this.ended.push(job);
    this.endedBytes += sizeOfJob(job);
  }

  private hasExpired({ endedAt }: JobRecord, now: number): boolean {
    return endedAt !== null && now - endedAt > this.limits.keepJobMs;
  }
}
