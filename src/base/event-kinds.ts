/** What can happen to a cluster. The kinds are public, in events and as labels of metrics. */
export const EVENT_KINDS = [
  'suspect',
  'trust',
  'takeover',
  'handover',
  'drop',
  'transfer',
  'heal',
  'policy',
  'divergence',
  'rollback',
  'dead-letter',
  'damage',
] as const;

export type EventKind = (typeof EVENT_KINDS)[number];
