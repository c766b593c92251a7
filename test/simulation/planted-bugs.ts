import type { Patch } from './build.js';

const GROUP = 'src/replication/group.ts';
const TAKEOVER = 'src/replication/takeover.ts';
const EXECUTOR = 'src/agent/executor.ts';

/** Mistakes that a replication protocol invites. The workload must catch each. */
export const PLANTED_BUGS: Record<string, Patch[]> = {
  'no fencing': [
    { file: GROUP, find: 'if (epoch >= this.replicant.promised) this.yieldTo(epoch);', put: '' },
    { file: GROUP, find: 'if (epoch < this.replicant.promised) return this.holding;', put: '' },
    { file: 'src/replication/feed.ts', find: 'holding.promised > epoch', put: 'false' },
    { file: TAKEOVER, find: 'this.unfollow();', put: '' },
  ],
  'reply before commit': [
    {
      file: EXECUTOR,
      find: "this.journal.afterCommit(() => {\n      this.around.at('before-reply');",
      put: 'this.scope.defer(() => {',
    },
  ],
  'no deduplication': [
    {
      file: 'src/agent/sessions.ts',
      find: "serial > session.high ? 'new' : 'retry'",
      put: "'new'",
    },
  ],
  'stop waiting before the view changes': [
    {
      file: 'src/replication/roster.ts',
      find: 'Math.min(safe, this.proposal.policy.safeIndex())',
      put: 'this.proposal.policy.safeIndex()',
    },
  ],
  'takeover by an out-of-sync replicant': [
    { file: GROUP, find: 'const able = this.isMember &&', put: 'const able =' },
    { file: GROUP, find: "cause !== 'accept-loss' && !this.isMember", put: 'false' },
    {
      file: 'src/replication/candidacy.ts',
      find: 'memberAt(view, id)!.strategy',
      put: 'memberAt(view, id)?.strategy ?? view.goal.strategy',
    },
    {
      file: TAKEOVER,
      find: 'if (policy.canRecoverFrom(willing) ||',
      put: 'if (!policy.strategyAt(site.id) || policy.canRecoverFrom(willing) ||',
    },
    {
      file: TAKEOVER,
      find: 'const view = await site.views.swap(',
      put: `if (!next.members.some(({ server }) => server === site.id)) {
        const own = { server: site.id, rid: replicant.rid, number: ++next.lastNumber };
        next.members = [...next.members, { ...own, strategy: from.goal.strategy }];
      }
      const view = await site.views.swap(`,
    },
  ],
  'reply cache left out of snapshots': [
    { file: 'src/agent/ledger.ts', find: 'clients: this.clients.image()', put: 'clients: [0, []]' },
  ],
  "a quorum's view changes before its new majority holds what is committed": [
    {
      file: 'src/replication/reconfiguration.ts',
      find: 'proposal.policy.safeIndex() < this.leader.obligation',
      put: `(proposal.view.members.some(({ strategy }) => strategy.type !== 'quorum') &&
        proposal.policy.safeIndex() < this.leader.obligation)`,
    },
  ],
  "a quorum's new view starts from a minority": [
    {
      file: 'src/replication/quorum-strategy.ts',
      find: 'fenced.length >= majorityOf(voters)',
      put: 'fenced.length >= majorityOf(voters) - 1',
    },
  ],
  'an effect starts before its turn is committed': [
    {
      file: 'src/agent/step-runner.ts',
      find: 'this.journal.afterCommit(() => {\n      if (this.scope.closed) return;',
      put: 'this.scope.defer(() => {',
    },
  ],
};
