import { agentLink, byId, h, show } from './dom.js';
import { count, duration, plural } from './format.js';
import type { ReplicantStatus, TaskStatus } from '../../client/status.js';
import type { AgentPage, ServerCard } from './model.js';

/** Agents down, servers across, and a replicant where they meet. */
export function showMap(agents: AgentPage, servers: ServerCard[], selected: string | null): void {
  const { rows, page, pageSize, matching, total, shards, degraded } = agents;
  const heading = (text: string, kind = '') => h('th', { scope: 'col', class: kind }, text);
  show(
    'map-head',
    heading(shards > 0 ? 'Agent or shard' : 'Agent'),
    heading('Strategy'),
    heading('Criticality'),
    servers.map(({ id, health }) => heading(id, `place ${health}`)),
    heading('Status'),
  );
  show(
    'map-body',
    rows.map((row) =>
      h(
        'tr',
        { 'data-key': row.name, class: row.name === selected && 'selected' },
        h(
          'th',
          { scope: 'row' },
          agentLink(row.name, { 'aria-current': row.name === selected && 'true' }),
          h('span', { class: 'type' }, row.isShard ? population(row.agents) : row.type),
        ),
        h('td', { title: row.reason }, row.strategy),
        h('td', {}, criticality(row.criticality)),
        servers.map((server) => {
          const replicant = row.replicants.find((one) => one.server === server.id);
          return h('td', { class: 'place' }, replicant && chip(replicant, server));
        }),
        h('td', { class: row.trouble ? 'trouble' : 'quiet' }, row.trouble ?? 'in sync'),
      ),
    ),
  );
  byId('no-agents').hidden = total > 0;
  byId('no-match').hidden = total === 0 || matching > 0;
  show('map-title', shards > 0 ? 'Groups' : 'Agents');
  show('degraded-count', count(degraded));
  const first = page * pageSize;
  show(
    'page-range',
    matching > pageSize
      ? `${count(first + 1)}–${count(first + rows.length)} of ${count(matching)}`
      : plural(matching, shards > 0 ? 'group' : 'agent'),
  );
  byId('previous-page').ariaDisabled = String(page === 0);
  byId('next-page').ariaDisabled = String(first + pageSize >= matching);
}

export function population(agents: TaskStatus['agents']): string | undefined {
  return agents && `${plural(agents.total, 'agent')}, ${count(agents.awake)} awake`;
}

/** Its words say all that its colour does. */
export function chip(replicant: ReplicantStatus, server: ServerCard): Element {
  const { role, strategy, inSync, updateEveryMs } = replicant;
  const make = (kind: string, text: string) =>
    h('span', { class: `chip ${kind}`, title: `${role}, ${strategy}` }, text);
  if (server.health === 'down') return make('down', 'down');
  if (role === 'leader') return make(`leader ${strategy}`, 'leader');
  if (updateEveryMs !== undefined) return make('periodic', `every ${duration(updateEveryMs)}`);
  return inSync ? make(strategy, strategy) : make('behind', 'behind');
}

function criticality(value: number | undefined): Element {
  if (value === undefined) return h('span', { class: 'quiet' }, '–');
  const meter = h('meter', { value, 'aria-hidden': 'true' });
  return h('span', { class: 'criticality' }, meter, value.toFixed(2));
}
