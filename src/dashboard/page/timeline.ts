import { agentLink, h, show } from './dom.js';
import { count, time } from './format.js';
import type { TimelineItem } from './model.js';

export function showTimeline(items: TimelineItem[]): void {
  const none = 'Nothing has happened yet. Suspicions, takeovers and heals appear here.';
  show('timeline', items.length > 0 ? items.map(entry) : h('li', { class: 'empty' }, none));
}

function entry(item: TimelineItem): Element {
  return h(
    'li',
    { class: `event ${item.kind}`, 'data-key': item.id },
    h('time', {}, time(item.time)),
    h(
      'div',
      { class: 'what' },
      h('b', {}, item.kind),
      item.agent !== undefined && agentLink(item.agent),
      item.count > 1 && h('span', {}, `and ${count(item.count - 1)} more`),
      h('span', { class: 'seen' }, `on ${item.server}`),
    ),
    h('p', {}, item.message),
  );
}
