/**
 * What only an agent's leader knows, for the rows of the map that someone is looking at. A status
 * costs its group a commit, so the other agents are never asked, and these seldom.
 */
import type { Clock } from '../base/clock.js';
import type { DarxClient } from '../client/client.js';
import type { TaskStatus } from '../client/status.js';
import { describeFailure } from '../mapping/failure.js';
import type { AgentPage } from './page/model.js';

type Row = AgentPage['rows'][number];
type Glance = Pick<Row, 'criticality' | 'trouble' | 'agents'>;

const FRESH_MS = 3000;
const KEPT_AGENTS = 200;
/** A busy agent always has a few messages waiting. */
const LONG_MAILBOX = 100;

export class StatusCache {
  /** Oldest first. */
  private readonly known = new Map<string, { glance: Glance; freshUntil: number }>();

  constructor(
    private readonly client: DarxClient,
    private readonly clock: Clock,
  ) {}

  /** Adds what the leader said last, and asks again if that was a while ago. It never waits. */
  complete(row: Row): Row {
    const { glance = {}, freshUntil = 0 } = this.known.get(row.name) ?? {};
    if (freshUntil <= this.clock.monotonic()) void this.ask(row.name, glance);
    return {
      ...row,
      criticality: glance.criticality ?? row.criticality,
      trouble: glance.trouble ?? row.trouble,
      ...(glance.agents && { agents: glance.agents }),
    };
  }

  /** Makes the next look at the agent ask again. */
  expire(name: string): void {
    const entry = this.known.get(name);
    if (entry) entry.freshUntil = 0;
  }

  private async ask(name: string, glance: Glance): Promise<void> {
    const entry = { glance, freshUntil: Infinity };
    this.known.delete(name);
    this.known.set(name, entry);
    if (this.known.size > KEPT_AGENTS) this.known.delete(this.known.keys().next().value!);
    try {
      const status = await this.client.findTask(name).status();
      const { criticality, agents } = status;
      entry.glance = { criticality, agents, trouble: troubleOf(status) };
    } catch (error) {
      const lost = describeFailure(error).code === 'AGENT_LOST';
      entry.glance = { ...glance, trouble: lost ? 'lost' : 'no answer' };
    }
    entry.freshUntil = this.clock.monotonic() + FRESH_MS;
  }
}

function troubleOf({ blocked, suspended, mailbox }: TaskStatus): string | undefined {
  if (blocked) return 'blocked';
  if (suspended) return 'suspended';
  return mailbox >= LONG_MAILBOX ? `${mailbox.toLocaleString('en')} waiting` : undefined;
}
