/**
 * Group communication for ordinary client processes: a channel, a dispatcher, a replicated tree, a
 * queue and a registry. Every server hosts the agents behind them.
 *
 * @packageDocumentation
 */
export { Block } from './local-copy/block.js';
export { Channel } from './channel/channel.js';
export type { ChannelListener, ChannelOptions, SendOptions } from './channel/channel.js';
export { DistributedQueue } from './queue/distributed-queue.js';
export type { Delivery, QueueListener } from './queue/distributed-queue.js';
export { MessageBatch } from './channel/message-batch.js';
export type { BatchMode, BatchOptions, MessageMatch } from './channel/message-batch.js';
export { MessageDispatcher } from './dispatcher/message-dispatcher.js';
export type {
  CastOptions,
  DispatcherOptions,
  RequestOptions,
  ResponseMode,
} from './dispatcher/message-dispatcher.js';
export type { Message } from './channel/message.js';
export type { BlockOptions, WaitOptions } from './common/options.js';
export { ReceiverAdapter } from './channel/receiver.js';
export type { Receiver } from './channel/receiver.js';
export { DistributedReplicantManager } from './registry/replicant-manager.js';
export type { ReplicantListener, ReplicantsChange } from './registry/replicant-manager.js';
export { ReplicatedTree } from './tree/replicated-tree.js';
export type { NodeData, TreeListener } from './tree/replicated-tree.js';
export type { RequestHandler } from './dispatcher/responder.js';
export { ResponseList } from './dispatcher/responses.js';
export type { MemberResponse } from './dispatcher/responses.js';
export { memberNameOf } from './common/view.js';
export type { Address, View } from './common/view.js';

import { keepNames } from '../class-names.js';
import { Channel } from './channel/channel.js';
import { MessageDispatcher } from './dispatcher/message-dispatcher.js';
import { DistributedQueue } from './queue/distributed-queue.js';
import { DistributedReplicantManager } from './registry/replicant-manager.js';
import { ReplicatedTree } from './tree/replicated-tree.js';

keepNames({
  Channel,
  MessageDispatcher,
  DistributedQueue,
  DistributedReplicantManager,
  ReplicatedTree,
});
