/** The page that Chromium runs. The job's id is kept in the address, so it outlives a reload. */
import { connect } from 'darx/browser';
import { createElement as h, useSyncExternalStore } from 'react';
import { createRoot } from 'react-dom/client';
import type { Room } from './agents.js';

const room = connect('/darx').task<Room>('Room', 'lobby');
const mirror = await room.mirror();

function Lines() {
  const { lines } = useSyncExternalStore(mirror.subscribe, mirror.getSnapshot);
  return h('p', { id: 'lines' }, lines.join());
}
createRoot(document.querySelector('main')!).render(h(Lines));

const events = document.querySelector('#events')!;
await room.subscribe((event) => events.append(`${event},`), { after: 0 });

const speaker = connect('/darx').task<Room>('Room', 'speaker');
location.hash ||= (await speaker.begin.dictate()).id;
const job = speaker.job<string>(location.hash.slice(1));
Object.assign(globalThis, {
  speak: (word: string) => Promise.all([room.call.say(word), speaker.signal('word', word)]),
  finish: () => speaker.signal('word'),
});
const output = document.querySelector('#output')!;
output.append('>');
for await (const part of job.output()) if ('value' in part) output.append(`${part.value},`);
output.append(`=${await job.result()}`);
