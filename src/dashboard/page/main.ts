import { AgentPanel } from './agent-panel.js';
import { act, get, hasToken, Refresher, rememberToken, type RequestError } from './api.js';
import { showCharts } from './charts.js';
import { byId, show } from './dom.js';
import { count, plural } from './format.js';
import { closeAgent, handleKey } from './keyboard.js';
import { KeyedCard } from './keyed.js';
import { showMap } from './map.js';
import type { Action, Overview } from './model.js';
import { showServers } from './servers.js';
import { setUpTheme } from './theme.js';
import { showTimeline } from './timeline.js';

const search = byId<HTMLInputElement>('search');
const degraded = byId<HTMLInputElement>('degraded');
const panel = new AgentPanel(perform);
const keyed = new KeyedCard();
let page = 0;

const overview = new Refresher(
  500,
  (signal) => {
    const query = { search: search.value, degraded: `${degraded.checked}`, page: `${page}` };
    return get<Overview>('overview', query, signal);
  },
  showOverview,
  showFailure,
);

function showOverview(answer: Overview): void {
  const { servers, agents, types, problem } = answer;
  const all = types.reduce((sum, type) => sum + type.agents, agents.total - agents.shards);
  const up = servers.filter((server) => server.health !== 'down').length;
  page = agents.page;
  panel.servers = servers;
  byId('sign-in').hidden = true;
  byId('cluster').hidden = false;
  if (problem) showHealth('down', 'out of date', problem);
  else if (agents.degraded > 0) showHealth('paused', `${count(agents.degraded)} degraded`);
  else showHealth('up', 'live');
  show('summary', `${up} of ${plural(servers.length, 'server')} up · ${plural(all, 'agent')}`);
  showServers(servers);
  showCharts(answer);
  showTimeline(answer.timeline);
  keyed.showTypes(types);
  showMap(agents, servers, panel.name);
}

function showHealth(tone: 'up' | 'paused' | 'down', word: string, problem = ''): void {
  byId('health').className = `badge ${tone}`;
  byId('cluster').classList.toggle('stale', tone === 'down');
  show('health', word);
  show('problem', problem);
}

function showFailure({ code, message }: RequestError): void {
  if (code !== 'UNAUTHENTICATED') return showHealth('down', 'offline', message);
  overview.stop();
  showHealth('paused', 'signed out', hasToken() ? message : '');
  byId('cluster').hidden = true;
  byId('sign-in').hidden = false;
  byId<HTMLInputElement>('token').select();
}

async function perform(action: Action): Promise<boolean> {
  show('failure-text');
  const done = await act(action).then(
    () => true,
    (error: RequestError) => (show('failure-text', error.message), false),
  );
  overview.now();
  panel.refresh();
  return done;
}

const pending = new Set<string>();

/** Runs a button's action, and ignores it meanwhile, so that a double click acts once. */
async function press(button: HTMLElement): Promise<void> {
  const { action } = button.dataset;
  if (!action || pending.has(action)) return;
  pending.add(action);
  await perform(JSON.parse(action) as Action);
  pending.delete(action);
}

function turnTo(wanted: number): void {
  page = wanted;
  overview.now();
}

function fillIn(field: HTMLInputElement, text: string): void {
  field.value = text;
  field.focus();
  field.dispatchEvent(new Event('input'));
}

function followAddress(): void {
  panel.open(new URLSearchParams(location.hash.slice(1)).get('agent') || null);
  if (panel.name !== null) byId('agent-name').focus();
  overview.now();
}

document.addEventListener('click', ({ target }) => {
  if (!(target instanceof HTMLButtonElement) || target.ariaDisabled === 'true') return;
  if (target.id === 'previous-page') turnTo(page - 1);
  else if (target.id === 'next-page') turnTo(page + 1);
  else if (target.id === 'close-agent') closeAgent();
  else if (target.id === 'dismiss') show('failure-text');
  else if (target.dataset.field) fillIn(byId(target.dataset.field), target.value);
  else void press(target);
});
byId('sign-in').addEventListener('submit', (event) => {
  event.preventDefault();
  rememberToken(byId<HTMLInputElement>('token').value.trim());
  followAddress();
});
for (const field of [search, degraded]) field.addEventListener('input', () => turnTo(0));
document.addEventListener('keydown', handleKey);
addEventListener('hashchange', followAddress);
setUpTheme();
followAddress();
