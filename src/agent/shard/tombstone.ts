/**
 * What stays under a key when its agent ends: a ledger with nothing but the reply caches, idempotency
 * keys and jobs. A retry is answered from them, and the next incarnation takes them on, so no message
 * runs in both.
 */
import { Agent } from '../agent.js';
import type { Senders } from '../ledger/ledger-image.js';
import { chunksOf } from '../snapshot.js';
import type { Shard } from './shard.js';

export type { Senders };

/** Knows no sender, and refuses what was sent by `watermark`, since that may be a retry. */
export function noSenders(watermark: number): Senders {
  return { clients: [watermark, []], agents: [watermark, []] };
}

/** The latest `sentAt` of any message that they have taken. */
export function latestSentAt({ clients, agents }: Senders): number {
  let latest = 0;
  for (const [watermark, sessions] of [clients, agents]) {
    latest = Math.max(latest, watermark);
    for (const [, , sentAt] of sessions) latest = Math.max(latest, sentAt);
  }
  return latest;
}

export function tombstone(shard: Shard, senders: Senders, life: string): Uint8Array[] {
  const agent = new Agent(shard.services, shard.name, shard.typeName);
  agent.ledger.life = life;
  agent.ledger.phase = 'ended';
  agent.ledger.inheritSenders(senders);
  return chunksOf(agent);
}
