import { actionButton, h, show } from './dom.js';
import { count, rate } from './format.js';
import type { ServerAction, ServerCard } from './model.js';

export function showServers(servers: ServerCard[]): void {
  show('servers', servers.map(card));
}

function card(server: ServerCard): Element {
  const { id, address, zone, health, process, turnsPerSecond } = server;
  const condition = process?.state === 'paused' ? 'paused' : health;
  const figure = (label: string, value: string) =>
    h('div', {}, h('dt', {}, label), h('dd', {}, value));
  return h(
    'li',
    { class: `card server ${condition}`, 'data-key': id, 'aria-label': `Server ${id}` },
    h(
      'header',
      {},
      h('h3', { class: 'name' }, id),
      h('span', { class: `badge ${condition}` }, condition),
      h(
        'span',
        { class: 'where' },
        [address, zone, process?.pid && `pid ${process.pid}`].filter(Boolean).join(' · '),
      ),
    ),
    h(
      'dl',
      { class: 'figures' },
      figure('leaders', count(server.leaders)),
      figure('replicants', count(server.replicants)),
      figure('msg/s', turnsPerSecond === undefined ? '–' : rate(turnsPerSecond)),
    ),
    process && buttons(id, process.state),
  );
}

/** A button that does not apply stays in place and focusable, so the keyboard keeps its spot. */
function buttons(server: string, state: 'running' | 'paused' | 'stopped'): Element {
  const button = (text: string, kind: ServerAction) =>
    actionButton(
      text,
      { kind, server },
      {
        class: kind === 'kill' && 'danger',
        'aria-label': `${text} ${server}`,
        'aria-disabled': state === 'stopped' && kind !== 'restart' && 'true',
      },
    );
  return h(
    'div',
    { class: 'buttons' },
    button('Kill', 'kill'),
    state === 'paused' ? button('Resume', 'resume') : button('Pause', 'pause'),
    button('Restart', 'restart'),
  );
}
