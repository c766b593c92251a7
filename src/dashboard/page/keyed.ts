import { get, Refresher } from './api.js';
import { agentLink, byId, h, show } from './dom.js';
import { count, plural } from './format.js';
import type { KeyedPage, Overview } from './model.js';

/** A search costs each shard a commit, so it is seldom repeated. */
const AGAIN_MS = 10_000;

/** The types of keyed agent, and the search among their agents. */
export class KeyedCard {
  private readonly field = byId<HTMLInputElement>('find');
  /** For each page before this one, the name of its last agent. */
  private ends: string[] = [];
  private last = '';

  private readonly search = new Refresher(
    AGAIN_MS,
    (signal) =>
      get<KeyedPage>('keyed', { text: this.field.value, after: this.ends.at(-1) ?? '' }, signal),
    (page) =>
      this.showPage(page, page.rows.length > 0 ? '' : `No keyed agent matches.${page.hint ?? ''}`),
    (error) => this.showPage({ rows: [], more: false }, error.message),
  );

  constructor() {
    this.field.addEventListener('input', () => this.turnTo([]));
    const turns = {
      'previous-keys': () => this.ends.slice(0, -1),
      'next-keys': () => [...this.ends, this.last],
    };
    for (const [id, ends] of Object.entries(turns)) {
      byId(id).addEventListener('click', () => {
        if (byId(id).ariaDisabled !== 'true') this.turnTo(ends());
      });
    }
  }

  showTypes(types: Overview['types']): void {
    byId('keyed').hidden = types.length === 0;
    const filler = (text: string, field: string, value: string, title: string) =>
      h('button', { type: 'button', 'data-field': field, value, title }, text);
    show(
      'types',
      types.map(({ type, agents, awake, shards, degraded }) =>
        h(
          'tr',
          { 'data-key': type },
          h('th', { scope: 'row' }, filler(type, 'find', `${type}/`, 'List its agents')),
          [agents, awake, Math.max(0, agents - awake)].map((value) => h('td', {}, count(value))),
          h(
            'td',
            {},
            filler(
              plural(shards, 'shard'),
              'search',
              `darx.shard/${type}/`,
              'Show them in the map',
            ),
          ),
          degraded > 0
            ? h('td', { class: 'trouble' }, `${count(degraded)} degraded`)
            : h('td', { class: 'quiet' }, 'in sync'),
        ),
      ),
    );
  }

  private turnTo(ends: string[]): void {
    this.ends = ends;
    // Until the answer comes, nobody knows where the next page begins.
    byId('next-keys').ariaDisabled = 'true';
    if (this.field.value.trim() !== '') return this.search.now();
    this.search.stop();
    this.showPage({ rows: [], more: false }, '');
  }

  private showPage({ rows, more }: KeyedPage, note: string): void {
    this.last = rows.at(-1)?.name ?? '';
    show(
      'found',
      rows.map(({ name, labels }) =>
        h('li', { 'data-key': name }, agentLink(name), labelChips(labels)),
      ),
    );
    show('find-note', note);
    byId('previous-keys').ariaDisabled = String(this.ends.length === 0);
    byId('next-keys').ariaDisabled = String(!more);
  }
}

export function labelChips(labels: Readonly<Record<string, string>> = {}): Element[] {
  return Object.entries(labels).map(([name, value]) =>
    h('code', { class: 'label' }, `${name}=${quoted(value)}`),
  );
}

/** As the search takes it. */
function quoted(text: string): string {
  return /\s/.test(text) ? `"${text}"` : text;
}
