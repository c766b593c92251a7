/**
 * The workload of the criticality experiment. A market of 100 negotiators holds two sessions. In
 * each, ten of them chair an auction, twenty bid, and the rest look on, so what matters shifts.
 * Of eight servers one crashes for good at a random moment, and two or three together at another.
 * The seed alone decides roles and crashes, so every way of sharing the budget meets the same ones.
 */
import { DarxError, TaskShell } from 'darx';
import { simulate, type TestCluster } from 'darx/testing';
import { seededRandom } from '../../src/base/random.js';

export const BUDGETS = [150, 200, 250];
export const SHARINGS = ['uniform', 'random', 'adaptive'] as const;
export type Sharing = (typeof SHARINGS)[number];

export interface Outcome {
  /** Whether every auction closed. A lost bidder is replaced, but a lost chair's auction is gone. */
  finished: boolean;
  /** The sum of the lost agents' criticalities at the moment of the crash. */
  loss: number;
  /** The most replicants that were in use at a crash. */
  replicants: number;
}

const AGENTS = 100;
const SERVERS = 8;
const CAP = 5;
const SESSIONS = 2;
const AUCTIONS = 10;
const SESSION_MS = 20_000;
const WARM_UP_MS = 10_000;
const CRITICALITY = { chair: 1, bidder: 0.4, onlooker: 0.05 };
type Role = keyof typeof CRITICALITY;

class Negotiator extends TaskShell {
  state = { bidders: [] as string[], price: 0 };

  override onStart(role: Role): void {
    this.assume(role);
  }

  assume(role: Role, bidders: string[] = []): void {
    this.state = { bidders, price: 0 };
    this.ctx.setCriticality(CRITICALITY[role]);
  }

  /** Takes the bids and returns the price, which is 0 if this agent knows of no auction. */
  async close(): Promise<number> {
    for (const bidder of this.state.bidders) {
      this.state.price = await this.ctx.findTask<Negotiator>(bidder).call.bid(this.state.price);
    }
    return this.state.price;
  }

  bid(price: number): number {
    return (this.state.price = price + 1 + Math.floor(this.ctx.random() * 10));
  }
}

const NAMES = Array.from({ length: AGENTS }, (_, i) => `n${i}`);

function shuffled<T>(items: readonly T[], random: () => number): T[] {
  const lots = items.map((item) => [random(), item] as const);
  return lots.sort((a, b) => a[0] - b[0]).map(([, item]) => item);
}

/** The highest floor that leaves something to share. */
export function floorOf(budget: number): number {
  return Math.ceil(budget / AGENTS) - 1;
}

/** What each agent starts with. Only under `adaptive` does it change later. */
function sharesOf(sharing: Sharing, budget: number, random: () => number): number[] {
  const shares = NAMES.map(() => floorOf(budget));
  for (let given = AGENTS * floorOf(budget); given < budget;) {
    const i = sharing === 'random' ? Math.floor(random() * AGENTS) : given % AGENTS;
    if (shares[i] === CAP) continue;
    shares[i]!++;
    given++;
  }
  return shares;
}

class Market {
  readonly outcome: Outcome = { finished: true, loss: 0, replicants: 0 };
  private readonly roles = new Map<string, Role>(NAMES.map((name) => [name, 'onlooker']));
  private readonly dead = new Set<string>();

  constructor(
    private readonly cluster: TestCluster,
    private readonly sharing: Sharing,
    private readonly shares: number[],
  ) {}

  async start(name: string): Promise<void> {
    await this.cluster.client.startTask(Negotiator, name, {
      input: this.roles.get(name),
      replicas: this.shares[NAMES.indexOf(name)]!,
      strategy: this.sharing === 'adaptive' ? 'adaptive' : 'passive',
    });
  }

  async openSession(cast: string[]): Promise<void> {
    const casting = cast.map(async (name, i) => {
      const role = i < AUCTIONS ? 'chair' : i < 3 * AUCTIONS ? 'bidder' : 'onlooker';
      if (role === 'onlooker' && this.roles.get(name) === role) return;
      this.roles.set(name, role);
      const bidders = role === 'chair' ? [cast[AUCTIONS + i]!, cast[2 * AUCTIONS + i]!] : [];
      await this.cluster.client.findTask<Negotiator>(name).call.assume(role, bidders);
    });
    await Promise.all(casting);
  }

  async closeSession(cast: string[]): Promise<void> {
    const chairs = cast.slice(0, AUCTIONS);
    const prices = chairs.map((name) =>
      this.cluster.client.findTask<Negotiator>(name).call.close(),
    );
    if ((await Promise.all(prices)).includes(0)) this.outcome.finished = false;
  }

  /** An agent is lost if the cluster itself says so. A blank one takes its name and role. */
  async crash(victims: string[]): Promise<void> {
    const { cluster, outcome, dead } = this;
    const tasks = await cluster.client.listTasks();
    const inUse = tasks.reduce((sum, { replicants }) => sum + replicants.length, 0);
    outcome.replicants = Math.max(outcome.replicants, inUse);
    for (const server of victims) dead.add(server);
    await Promise.all(victims.map((server) => cluster.crash(server)));
    const orphans = tasks.filter(({ leader }) => dead.has(leader));
    const fates = orphans.map(async ({ name }) => {
      const task = cluster.client.findTask(name);
      try {
        await task.status();
      } catch (error) {
        if (!(error instanceof DarxError) || error.code !== 'AGENT_LOST') throw error;
        outcome.loss += CRITICALITY[this.roles.get(name)!];
        await task.terminate();
        await this.start(name);
      }
    });
    await Promise.all(fates);
  }
}

type Event = [atMs: number, happen: (market: Market) => Promise<void>];

function scriptOf(servers: string[], random: () => number): Event[] {
  const script: Event[] = [];
  for (let session = 0; session < SESSIONS; session++) {
    const cast = shuffled(NAMES, random);
    script.push([session * SESSION_MS, (market) => market.openSession(cast)]);
    script.push([(session + 1) * SESSION_MS, (market) => market.closeSession(cast)]);
  }
  const doomed = shuffled(servers, random);
  for (const together of [1, random() < 0.5 ? 2 : 3]) {
    const victims = doomed.splice(0, together);
    script.push([random() * SESSIONS * SESSION_MS, (market) => market.crash(victims)]);
  }
  return script.sort((a, b) => a[0] - b[0]);
}

export async function runMarket(seed: number, sharing: Sharing, budget: number): Promise<Outcome> {
  let outcome!: Outcome;
  const options = {
    ...{ seed, agents: [Negotiator], servers: SERVERS, ephemeral: true },
    ...{ latencyMs: 1, varyLimits: false },
    adaptive: { budget, floor: floorOf(budget), cap: CAP },
    // A crash breaks its streams and is noticed at once, so frequent heartbeats would only cost time.
    limits: { heartbeatMs: 10_000, suspectMinMs: 40_000, suspectMaxMs: 60_000 },
  };
  await simulate(options, async (cluster) => {
    const shares = sharesOf(sharing, budget, seededRandom(`${seed} shares`));
    const market = new Market(cluster, sharing, shares);
    await Promise.all(NAMES.map((name) => market.start(name)));
    const opensAt = cluster.clock.monotonic() + WARM_UP_MS;
    for (const [atMs, happen] of scriptOf(cluster.servers, seededRandom(`${seed} script`))) {
      await cluster.sleep(Math.max(0, opensAt + atMs - cluster.clock.monotonic()));
      await happen(market);
    }
    outcome = market.outcome;
  });
  return outcome;
}
