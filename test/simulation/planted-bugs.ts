import type { Patch } from './build.js';

const GROUP = 'src/replication/group.ts';
const TAKEOVER = 'src/replication/takeover/takeover.ts';
const INTAKE = 'src/agent/executor/intake.ts';
const WATCHDOG = 'src/replication/leader/watchdog.ts';
const HANDOVER = 'src/replication/takeover/handover.ts';
const LEDGER = 'src/agent/ledger/ledger.ts';
const SHARD_RUNNER = 'src/replication/runner/shard-runner.ts';
const PROMOTIONS = 'src/replication/runner/promotions.ts';
const DIRECTORY = 'src/server/names/view-cache.ts';

/** Mistakes that a replication protocol invites. The workload must catch each. */
export const PLANTED_BUGS: Record<string, Patch[]> = {
  'no fencing': [
    { file: GROUP, find: 'if (epoch >= this.replicant.promised) this.yieldTo(epoch);', put: '' },
    { file: GROUP, find: 'if (epoch < this.replicant.promised) return this.holding;', put: '' },
    { file: 'src/replication/feed/feed.ts', find: 'holding.promised > epoch', put: 'false' },
    { file: TAKEOVER, find: 'this.unfollow();', put: '' },
  ],
  'a busy server is taken for dead': [
    { file: 'src/membership/peers.ts', find: 'peer.link?.excuse(Number(mostMs));', put: ';' },
  ],
  'reply before commit': [
    {
      file: INTAKE,
      find: "this.log.afterCommit(() => {\n      this.services.at('before-reply');",
      put: 'this.scope.defer(() => {',
    },
  ],
  'no deduplication': [
    {
      file: 'src/agent/ledger/reply-cache.ts',
      find: "serial > session.high ? 'new' : 'retry'",
      put: "'new'",
    },
  ],
  'stop waiting before the view changes': [
    {
      file: 'src/replication/leader/progress-tracker.ts',
      find: 'Math.min(safe, this.proposal.policy.safeIndex())',
      put: 'this.proposal.policy.safeIndex()',
    },
  ],
  'takeover by an out-of-sync replicant': [
    { file: GROUP, find: 'this.isMember && !this.eligibility', put: '!this.eligibility' },
    { file: GROUP, find: "cause !== 'accept-loss' && !this.isMember", put: 'false' },
    {
      file: 'src/replication/takeover/candidacy.ts',
      find: 'memberAt(view, id);',
      put: 'memberAt(view, id) ?? view.goal;',
    },
    {
      file: TAKEOVER,
      find: 'if (policy.canRecoverFrom(willing) ||',
      put: 'if (!policy.strategyAt(services.id) || policy.canRecoverFrom(willing) ||',
    },
    {
      file: TAKEOVER,
      find: 'const swap = await services.views.swap(',
      put: `if (!next.members.some(({ server }) => server === services.id)) {
        const own = { server: services.id, rid: replicant.rid, number: ++next.lastNumber };
        next.members = [...next.members, { ...own, strategy: from.goal.strategy }];
      }
      const swap = await services.views.swap(`,
    },
  ],
  'reply cache left out of snapshots': [
    {
      file: LEDGER,
      find: 'clients: this.clients.image()',
      put: 'clients: [0, []]',
    },
  ],
  "a quorum's view changes before its new majority holds what is committed": [
    {
      file: 'src/replication/reconfiguration/reconfiguration.ts',
      find: 'proposal.policy.safeIndex() < this.leader.requiredIndex',
      put: `(proposal.view.members.some(({ strategy }) => strategy.type !== 'quorum') &&
        proposal.policy.safeIndex() < this.leader.requiredIndex)`,
    },
  ],
  "a quorum's new view starts from a minority": [
    {
      file: 'src/replication/strategy/quorum-strategy.ts',
      find: 'fenced.length >= majorityOf(voters)',
      put: 'fenced.length >= majorityOf(voters) - 1',
    },
  ],
  'an effect starts before its turn is committed': [
    {
      file: 'src/agent/turn/step-runner.ts',
      find: 'this.log.afterCommit(() => {\n      if (this.scope.closed ||',
      put: 'this.scope.defer(() => {\n      if (',
    },
  ],
  'an agent that a restored name service lacks is erased': [
    {
      file: DIRECTORY,
      find: '!this.continuity.load(records) || this.isOlder(records, revision)',
      put: '!this.continuity.load(records) && revision < this.revision',
    },
    { file: 'src/server/group-table.ts', find: 'former && ended', put: 'former' },
  ],
  'a deposed leader stamps a send anew': [
    {
      file: 'src/server/messaging/routed-sender.ts',
      find: 'this.log.afterCommit(then);',
      put: 'then();',
    },
  ],
  'minInSync counts for no more than the view has': [
    {
      file: 'src/replication/strategy/policy.ts',
      find: 'heldBy(minInSync,',
      put: 'heldBy(Math.min(minInSync, this.voters.length),',
    },
  ],
  "a subclass's takeover rule is not derived from its commit rule": [
    {
      file: 'src/replication/strategy/policy.ts',
      find: 'this.needs(servers, server)',
      put: 'true',
    },
  ],
  'a send is taken behind a terminate': [
    {
      file: 'src/agent/turn/dispatch.ts',
      find: 'unheard && isTooLate(agent, message)',
      put: 'false',
    },
  ],
  'a control passes a full window': [
    { file: 'src/client/bypass.ts', find: '!(await this.isSuspended(name))', put: 'false' },
  ],
  'an idempotency key is forgotten with its reply': [
    { file: 'src/agent/turn/dispatch.ts', find: "if (match === 'unknown')", put: 'if (!keyed)' },
  ],
  'a hung disk goes unnoticed': [
    { file: 'src/server/placement/disk-monitor.ts', find: 'this.set(true)', put: '{}' },
  ],
  'a leader steps down before its successor has won': [
    {
      file: HANDOVER,
      find: 'const deadline = clock.monotonic() + FENCE_WAIT_MS;',
      put: 'const deadline = 0; leader.stepDown();',
    },
    {
      file: 'src/server/peer-service.ts',
      find: 'then(Boolean, () => false)',
      put: 'then(Boolean, () => true)',
    },
  ],
  'a leader that is cut from the name service never yields': [
    { file: WATCHDOG, find: 'yields = stuck ||', put: 'yields =' },
  ],
  'watchers stay on a deposed leader': [
    { file: 'src/server/clients/client-session.ts', find: 'watcher.redirect();', put: '{}' },
  ],
  'a read ignores its timeout': [
    {
      file: 'src/client/remote-task.ts',
      find: 'StateMirror.read(this.#router, this.name, this.#options)',
      put: 'StateMirror.read(this.#router, this.name, {})',
    },
  ],
  'the tail is trimmed under a snapshot': [
    {
      file: 'src/replication/leader/leader.ts',
      find: 'this.tracker.transfers();',
      put: '[] as Feed[];',
    },
  ],
  "an isolated leader's effect runs on": [
    {
      file: 'src/replication/leader/leader.ts',
      find: 'this.runner.interruptEffects();',
      put: '',
    },
  ],
  'a handover counts as a fallen leader': [
    { file: 'src/agent/executor/poison-guard.ts', find: 'item !== this.handedOver', put: 'true' },
  ],
  'a caller that has stopped waiting makes a cycle': [
    { file: 'src/agent/turn/agent-context.ts', find: ' && turn.steps.departsWith(label)', put: '' },
  ],
  'a timer waits for a clock that has stepped back': [
    {
      file: 'src/agent/executor/deadline.ts',
      find: '? byWallClock : byDelay',
      put: '? byWallClock : byWallClock',
    },
  ],
  'a start goes to the same server however often it fails there': [
    {
      file: 'src/server/lifecycle/agent-starter.ts',
      find: 'triedAt(id) === earliest',
      put: 'true',
    },
  ],
  'a client stays with a server that does not hear it': [
    { file: 'src/transport/link.ts', find: 'this.requests.isUnheard(limits)', put: 'false' },
  ],
  'a timer is lost in sleep': [
    {
      file: SHARD_RUNNER,
      find: 'this.awake.delete(key);\n    this.scanner.note(key, dueAt);',
      put: 'this.awake.delete(key);',
    },
  ],
  'two lives after a promotion': [
    {
      file: PROMOTIONS,
      find: 'const chunks = tombstone(shard, { clients, agents }, life);',
      put: 'const chunks = chunksOf(agent);',
    },
    {
      file: PROMOTIONS,
      find: "leader.append([ShardOp.Mark, key, 'moved', this.nextCheck(key)]);",
      put: "leader.append([ShardOp.Mark, key, 'live', null]);",
    },
    {
      file: PROMOTIONS,
      find: 'import { ShardOp',
      put: "import { chunksOf } from '../../agent/snapshot.js';\nimport { ShardOp",
    },
  ],
  'a reply cache is dropped in sleep': [
    {
      file: SHARD_RUNNER,
      find: 'const stored = { bytes, snapshotBytes, dueAt };',
      put: 'const stored = { bytes, snapshotBytes, dueAt };\nagent.ledger.inheritSenders(noSenders(0));',
    },
  ],
  'a new life forgets the senders of the last': [
    {
      file: SHARD_RUNNER,
      find: "classify(sender, serial, sentAt) === 'new';",
      put: "classify(sender, serial, sentAt) !== 'expired';",
    },
    { file: SHARD_RUNNER, find: 'former ?? noSenders(', put: 'noSenders(' },
  ],
  'an effect that runs again retracts nothing': [
    {
      file: 'src/agent/turn/step-runner.ts',
      find: 'if (job?.standing[step.number])',
      put: 'if (false)',
    },
  ],
  'signals are left out of snapshots': [
    { file: LEDGER, find: 'image.signals = this.signals;', put: '{}' },
  ],
  'a signal is kept after a wait has taken it': [
    {
      file: LEDGER,
      find: 'this.signals!.splice(signal, 1);',
      put: 'this.signals!.splice(signal, Math.min(1, this.epoch % 3));',
    },
  ],
  'a cancel misses a running job after a takeover': [
    {
      file: 'src/agent/executor/commands.ts',
      find: 'ledger.record?.cancelledBelow',
      put: '(ledger.record?.cancelledBelow || ledger.epoch > 1)',
    },
  ],
  'a reader trusts that its leader still leads': [
    {
      file: 'src/replication/leader/read-index.ts',
      find: 'if (enough()) return proven();',
      put: 'return proven();',
    },
  ],
};
