/**
 * The contract net: a manager announces a job, contractors bid, and the cheapest gets it. If that
 * one has filled up since it bid, it declines and the next gets the offer. All talk is by sends, so
 * no agent ever waits for another, and a timer closes the bidding whoever stays silent.
 */
import { TaskShell } from 'darx';

interface Tender {
  hours: number;
  /** How many contractors have yet to answer. */
  awaited: number;
  bids: { contractor: string; price: number }[];
  /** The timer that closes the bidding, while that is open. */
  deadline: string | undefined;
}

/** What a manager publishes, once for each job. Without a contractor, nobody took it. */
export interface Award {
  job: string;
  contractor?: string;
  price?: number;
}

export class Manager extends TaskShell {
  state = { tenders: new Map<string, Tender>() };

  /** Returns the job's id at once. Its {@link Award} comes as an event. */
  announce(contractors: string[], hours: number, biddingMs = 5000): string {
    const job = this.ctx.uuid();
    const deadline = this.ctx.after(biddingMs, '_close', job);
    this.state.tenders.set(job, { hours, awaited: contractors.length, bids: [], deadline });
    for (const name of contractors) {
      void this.ctx.findTask<Contractor>(name).send.quote(this.ctx.name, job, hours);
    }
    return job;
  }

  /** A contractor that has no room gives no price. */
  bid(job: string, contractor: string, price?: number): void {
    const tender = this.state.tenders.get(job);
    if (!tender?.deadline) return;
    if (price !== undefined) tender.bids.push({ contractor, price });
    if (--tender.awaited === 0) this._close(job);
  }

  answer(job: string, accepted: boolean): void {
    const bid = this.state.tenders.get(job)!.bids.shift();
    if (accepted) this._conclude({ job, ...bid });
    else this._offer(job);
  }

  _close(job: string): void {
    const tender = this.state.tenders.get(job)!;
    this.ctx.cancel(tender.deadline!);
    tender.deadline = undefined;
    tender.bids.sort((a, b) => a.price - b.price);
    this._offer(job);
  }

  _offer(job: string): void {
    const { hours, bids } = this.state.tenders.get(job)!;
    if (!bids[0]) return this._conclude({ job });
    void this.ctx.findTask<Contractor>(bids[0].contractor).send.offer(this.ctx.name, job, hours);
  }

  _conclude(award: Award): void {
    this.state.tenders.delete(award.job);
    this.ctx.publish(award);
  }
}

export class Contractor extends TaskShell {
  state = { rate: 0, freeHours: 0, jobs: [] as string[] };

  override onStart({ rate, hours }: { rate: number; hours: number }): void {
    this.state.rate = rate;
    this.state.freeHours = hours;
  }

  quote(manager: string, job: string, hours: number): void {
    const price = hours <= this.state.freeHours ? hours * this.state.rate : undefined;
    void this.ctx.findTask<Manager>(manager).send.bid(job, this.ctx.name, price);
  }

  offer(manager: string, job: string, hours: number): void {
    const accepted = hours <= this.state.freeHours;
    if (accepted) {
      this.state.freeHours -= hours;
      this.state.jobs.push(job);
    }
    void this.ctx.findTask<Manager>(manager).send.answer(job, accepted);
  }
}
