import { actionButton, agentLink, byId, h, show, type Child } from './dom.js';
import { count, duration, time } from './format.js';
import { labelChips } from './keyed.js';
import { chip, population } from './map.js';
import type { AgentContents, AgentReport, ServerCard } from './model.js';

/** The parts of the agent's panel that are filled from its leader's answers. */
const PARTS = [
  'agent-facts',
  'agent-home',
  'agent-notes',
  'turn',
  'agent-actions',
  'replicants',
  'mailbox',
  'timers',
  'state',
  'dead-letters',
  'handlers',
];

export function clearAgent(): void {
  for (const id of PARTS) show(id);
  byId('agent').classList.remove('shard');
}

export function showReport(report: AgentReport, servers: ServerCard[]): void {
  const { status, mailbox, timers } = report;
  const { name, rollback } = status;
  show(
    'agent-facts',
    `${status.type} v${status.version} · epoch ${count(status.epoch)} · entry ${count(status.index)}`,
  );
  byId('agent').classList.toggle('shard', status.agents !== undefined);
  show(
    'agent-home',
    population(status.agents),
    status.shard && h('span', {}, 'in ', agentLink(status.shard)),
    labelChips(status.labels),
  );
  show('turn', report.turn && turnDetails(name, report.turn, report.time));
  show(
    'agent-notes',
    [
      status.suspended && 'Suspended: messages wait in the mailbox.',
      status.blocked && `Blocked: ${status.blocked}`,
      rollback && `Rolled back to entry ${count(rollback.index)} at ${time(rollback.time)}.`,
    ].map((note) => note && h('p', { class: 'note' }, note)),
  );
  show(
    'agent-actions',
    status.suspended
      ? actionButton('Resume', { kind: 'resume-agent', name })
      : actionButton('Suspend', { kind: 'suspend-agent', name }),
  );
  show(
    'handlers',
    report.handlers.map((value) => h('option', { value })),
  );
  const promotes = "This is its shard's. A change gives the agent a group of its own.";
  show('policy-reason', status.shard ? promotes : status.reason);
  show(
    'replicants',
    servers.map((server) => replicantRow(status, server)),
  );
  show(
    'mailbox',
    list(
      'Mailbox',
      status.mailbox,
      mailbox.map(({ handler, attempts }) =>
        h('li', {}, h('code', {}, handler), attempts > 1 && h('span', {}, `attempt ${attempts}`)),
      ),
    ),
    status.outbox > 0 && h('p', { class: 'quiet' }, `${count(status.outbox)} in the outbox`),
  );
  show(
    'timers',
    list(
      'Timers',
      status.timers,
      timers.map(({ handler, dueAt, everyMs }) => {
        const due = dueAt > report.time ? `in ${duration(dueAt - report.time)}` : 'due';
        const text = everyMs === undefined ? due : `${due}, every ${duration(everyMs)}`;
        return h('li', {}, h('code', {}, handler), h('span', {}, text));
      }),
    ),
  );
}

export function showContents(name: string, { state, deadLetters }: AgentContents): void {
  show('state', state);
  const letters = deadLetters.map(({ id: value, time: when, message, error }) =>
    h(
      'li',
      { class: 'letter', 'data-key': value },
      h('div', {}, h('code', {}, message), h('p', {}, `${time(when)} · ${error}`)),
      actionButton('Resend', { kind: 'resend', name, value }),
      actionButton('Discard', { kind: 'discard', name, value }, { class: 'danger' }),
    ),
  );
  show('dead-letters', list('Dead letters', letters.length, letters));
}

function turnDetails(name: string, turn: NonNullable<AgentReport['turn']>, now: number): Child {
  const { handler, job, steps, waitsFor } = turn;
  const awaited = [
    ...(waitsFor?.signals ?? []).map((signal) => `the signal "${signal}"`),
    ...(waitsFor?.until === undefined
      ? []
      : [`${duration(Math.max(0, waitsFor.until - now))} to pass`]),
  ];
  return [
    h(
      'div',
      { class: 'head' },
      h('h3', {}, waitsFor ? 'Waiting' : 'Running', ' ', h('code', {}, handler)),
      job && h('span', { class: 'quiet' }, `job ${job}`),
      job &&
        actionButton('Cancel', { kind: 'cancel', name, job }, { class: 'danger', 'data-key': job }),
    ),
    awaited.length > 0 && h('p', {}, `It waits for ${awaited.join(' or ')}.`),
    steps.length > 0 &&
      h(
        'ul',
        { class: 'rows', tabindex: 0, 'aria-label': 'Steps, the latest first' },
        steps
          .toReversed()
          .map(({ number, label, done }) =>
            h(
              'li',
              {},
              h('code', {}, `${number}. ${label}`),
              h('span', {}, done ? 'done' : 'open'),
            ),
          ),
      ),
  ];
}

function list(title: string, total: number, items: Element[]): Child {
  const more = total - items.length;
  return [
    h('h3', {}, title, ' ', h('span', { class: 'count' }, count(total))),
    total > 0 &&
      h(
        'ul',
        { class: 'rows' },
        items,
        more > 0 && h('li', { class: 'quiet' }, `${count(more)} not shown`),
      ),
  ];
}

function replicantRow({ name, replicants }: AgentReport['status'], card: ServerCard): Element {
  const server = card.id;
  const replicant = replicants.find((one) => one.server === server);
  const button = (text: string, kind: 'lead' | 'add-replicant' | 'remove-replicant') =>
    actionButton(
      text,
      { kind, name, server },
      { 'aria-label': `${text}: ${server}`, class: kind === 'remove-replicant' && 'danger' },
    );
  return h(
    'li',
    { 'data-key': server },
    h('b', { class: 'name' }, server),
    h('div', {}, replicant && chip(replicant, card)),
    replicant?.role === 'backup' && button('Make leader', 'lead'),
    replicant ? button('Remove', 'remove-replicant') : button('Add replicant', 'add-replicant'),
  );
}
