import { agentLink, h, show } from './dom.js';
import { count, time } from './format.js';
import type { TimelineItem } from './model.js';

export function showTimeline(items: TimelineItem[]): void {
  const none = 'Nothing has happened yet. Suspicions, takeovers and heals appear here.';
  show('timeline', items.length > 0 ? items.map(entry) : h('li', { class: 'empty' }, none));
}

/** The kind and the agent tell the story of a routine event. The others need their words. */
const ROUTINE: TimelineItem['kind'][] = ['takeover', 'handover', 'drop', 'transfer', 'heal'];

function entry(item: TimelineItem): Element {
  const { kind, agent, message } = item;
  return h(
    'li',
    { class: `event ${kind}`, 'data-key': item.id, title: message },
    h('time', {}, time(item.time)),
    h(
      'div',
      { class: 'what' },
      h('b', {}, kind),
      agent === undefined
        ? h('span', { class: 'name' }, message)
        : agentLink(agent, { title: message }),
      item.count > 1 && h('span', { class: 'quiet' }, `and ${count(item.count - 1)} more`),
      h('span', { class: 'seen' }, `on ${item.server}`),
    ),
    agent !== undefined && !ROUTINE.includes(kind) && h('p', {}, message),
  );
}
