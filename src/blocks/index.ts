/**
 * Group communication for ordinary client processes: a channel, a dispatcher, a replicated tree, a
 * queue and a registry. Every server hosts the agents behind them.
 *
 * @packageDocumentation
 */
export { Block } from './block.js';
export { Channel } from './channel.js';
export type { ChannelListener, ChannelOptions, SendOptions } from './channel.js';
export { DistributedQueue } from './distributed-queue.js';
export type { Delivery, QueueListener } from './distributed-queue.js';
export { MessageBatch } from './message-batch.js';
export type { BatchMode, BatchOptions, MessageMatch } from './message-batch.js';
export { MessageDispatcher } from './message-dispatcher.js';
export type {
  CastOptions,
  DispatcherOptions,
  RequestOptions,
  ResponseMode,
} from './message-dispatcher.js';
export type { Message } from './message.js';
export type { BlockOptions, WaitOptions } from './options.js';
export { ReceiverAdapter } from './receiver.js';
export type { Receiver } from './receiver.js';
export { DistributedReplicantManager } from './replicant-manager.js';
export type { ReplicantListener, ReplicantsChange } from './replicant-manager.js';
export { ReplicatedTree } from './replicated-tree.js';
export type { NodeData, TreeListener } from './replicated-tree.js';
export type { RequestHandler } from './responder.js';
export { ResponseList } from './responses.js';
export type { MemberResponse } from './responses.js';
export { memberNameOf } from './view.js';
export type { Address, View } from './view.js';
