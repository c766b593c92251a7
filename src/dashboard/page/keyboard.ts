import { byId } from './dom.js';

/** Shortcuts. Everything is also within reach of Tab and Enter. */
export function handleKey(event: KeyboardEvent): void {
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  const target = event.target as HTMLElement;
  const search = byId<HTMLInputElement>('search');
  const links = [...byId('map-body').querySelectorAll('a')];
  const row = links.indexOf(target as HTMLAnchorElement);
  const typing = target.matches('input, select');

  if (event.key === '/' && !typing) search.select();
  else if (event.key === 'Escape' && !target.matches('[type=search]')) closeAgent();
  else if (event.key === 'ArrowDown' && (row >= 0 || target === search)) links[row + 1]?.focus();
  else if (event.key === 'ArrowUp' && row >= 0) (links[row - 1] ?? search).focus();
  else return;
  event.preventDefault();
}

/** Closes the agent's panel, and puts the focus back where it was opened. */
export function closeAgent(): void {
  if (byId('agent').hidden) return;
  (byId('map-body').querySelector<HTMLElement>('[aria-current]') ?? byId('search')).focus();
  // An empty fragment would scroll to the top.
  location.hash = 'agent=';
}
