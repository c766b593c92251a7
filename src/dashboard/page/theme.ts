import { byId } from './dom.js';

/** Follows the system's theme until the user picks the other one. */
export function setUpTheme(): void {
  const system = matchMedia('(prefers-color-scheme: dark)');
  const button = byId('theme');
  const isDark = () => (localStorage.getItem('theme') ?? (system.matches && 'dark')) === 'dark';
  const apply = () => {
    document.documentElement.dataset.theme = isDark() ? 'dark' : 'light';
    button.textContent = isDark() ? 'Light theme' : 'Dark theme';
  };
  button.addEventListener('click', () => {
    if (isDark() !== system.matches) localStorage.removeItem('theme');
    else localStorage.setItem('theme', isDark() ? 'light' : 'dark');
    apply();
  });
  system.addEventListener('change', apply);
  apply();
}
