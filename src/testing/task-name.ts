import type { TaskName } from './options.js';

export const nameOf = (task: TaskName): string => (typeof task === 'string' ? task : task.name);
