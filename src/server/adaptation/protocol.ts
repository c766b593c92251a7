/**
 * What the replication manager asks of the other servers. It only advises: each leader checks the
 * advice against its own view and makes the change itself, in the way that keeps every promise. So
 * a manager that is stale, or one of two, can waste some work but break nothing.
 */
import type { Goal } from '../../replication/view/view.js';

/** What a leader has seen of its agent. */
export interface Reading {
  declared: number | null;
  messagesPerSecond: number;
  /** The agents that have sent to it, each with a weight that fades from 1 as it stays silent. */
  dependants: [gid: string, weight: number][];
}

/** How often each server has failed of late. Those that have not are left out. */
export type FailureCounts = [server: string, failures: number][];

export interface LoadReport {
  /** An idle agent whose view says all there is to say is left out. */
  readings: [gid: string, reading: Reading][];
  failures: FailureCounts;
}

/** Names the view that an instruction was worked out from. It is void for any other. */
export interface Basis {
  gid: string;
  revision: number;
}

export interface Advice extends Basis {
  goal: Pick<Goal, 'replicas' | 'strategy' | 'criticality' | 'declared' | 'reason'>;
}

/** Puts the lead, or a backup, on another server. */
export interface Move extends Basis {
  from: string;
  to: string;
  /** To even out that load, to spread over zones, or to leave a server that fails. */
  why: 'leaders' | 'replicants' | 'zones' | 'failures';
}

/** As [body, answer]. A server that takes another for the manager answers null. */
export interface ManagerRequests {
  /** `others` are dependants that are not adaptive, whose declared criticality is wanted. */
  survey: [{ others: string[]; failures: FailureCounts }, LoadReport];
  /** Says for each whether it is stored. */
  advise: [Advice[], boolean[]];
  /** Says for each whether it is done. */
  move: [Move[], boolean[]];
}

/** How a manager reaches a server. Resolves with nothing if there is no answer within `ms`. */
export type AskServer = <Op extends keyof ManagerRequests>(
  server: string,
  op: Op,
  body: ManagerRequests[Op][0],
  ms: number,
) => Promise<ManagerRequests[Op][1] | undefined>;

/** Asks each leader's server once about all of its items, and resolves with those that are done. */
export async function instruct<Item>(
  items: readonly (readonly [server: string, item: Item])[],
  ask: (server: string, items: Item[]) => Promise<boolean[] | undefined>,
): Promise<Set<Item>> {
  const batches = new Map<string, Item[]>();
  for (const [server, item] of items) batches.set(server, [...(batches.get(server) ?? []), item]);
  const answers = [...batches].map(async ([server, batch]) => {
    const done = await ask(server, batch);
    return batch.filter((_, i) => done?.[i]);
  });
  return new Set((await Promise.all(answers)).flat());
}
