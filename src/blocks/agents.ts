import type { TaskClass } from '../api.js';
import { ChannelAgent } from './channel/channel-agent.js';
import { QueueAgent } from './queue/queue-agent.js';
import { RegistryAgent } from './registry/registry-agent.js';
import { TreeAgent } from './tree/tree-agent.js';

/** @internal The agents behind the blocks. Every server hosts them. */
export const blockAgents: TaskClass[] = [ChannelAgent, QueueAgent, RegistryAgent, TreeAgent];
