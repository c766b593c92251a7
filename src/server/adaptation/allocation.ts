/**
 * Shares replicants out as Sainte-Laguë's method shares seats: each agent starts at its floor, and
 * every further replicant goes to the agent with the most criticality for what it has so far. A
 * replicant that an agent already holds bids a little higher, which is the hysteresis: two agents
 * of about the same criticality never pass one back and forth.
 */

export interface Claim {
  criticality: number;
  /** How many it has now. */
  replicas: number;
  floor: number;
  cap: number;
}

/** Below this all agents count alike, so that noise among the idle moves nothing. */
const LEAST_CRITICALITY = 0.05;
const HOLDER_BONUS = 1.2;
/** Without a budget: how far past the half an agent's share must be before its number changes. */
const DEAD_BAND = 0.2;

/** The number of replicants for each claim. */
export function allocate(claims: readonly Claim[], budget: number | undefined): number[] {
  if (budget === undefined) return claims.map(alone);
  const shares = claims.map(({ floor }) => floor);
  const bids: [claim: number, bid: number][] = [];
  claims.forEach(({ criticality, replicas, floor, cap }, i) => {
    const weight = Math.max(LEAST_CRITICALITY, criticality);
    for (let held = floor; held < cap; held++) {
      bids.push([i, (weight / (held + 0.5)) * (held < replicas ? HOLDER_BONUS : 1)]);
    }
  });
  const spare = Math.max(0, budget - shares.reduce((sum, share) => sum + share, 0));
  for (const [i] of bids.sort((a, b) => b[1] - a[1]).slice(0, spare)) shares[i]!++;
  return shares;
}

function alone({ criticality, replicas, floor, cap }: Claim): number {
  const share = floor + criticality * (cap - floor);
  return Math.abs(share - replicas) < 0.5 + DEAD_BAND ? replicas : Math.round(share);
}
