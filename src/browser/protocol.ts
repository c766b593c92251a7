/**
 * What a page and a gateway say to each other. A request lists items, and its response is a series of
 * frames, each about the item at the place `id`. An item says all that is needed to serve it, so a
 * gateway keeps nothing between requests. Values are in tagged JSON. Fields may only be added, since
 * a page can stay open through a deploy.
 */
import type { Failure } from '../mapping/failure.js';

/** The most messages in one request. */
export const BATCH_MESSAGES = 64;
/** How often a quiet response shows that it lives. */
export const HEARTBEAT_MS = 5000;

/** With `start`, a keyed agent is started if need be. */
export interface Target {
  name: string;
  start: boolean;
}

/** Goes to `POST messages`, which answers with a frame on each line. A `job` asks for its status. */
export type MessageItem = Target &
  (
    | {
        action: 'call' | 'send' | 'begin' | 'signal';
        handler: string;
        args: unknown[];
        key: string;
      }
    | { action: 'job' | 'cancel'; job: string }
  );

/** Goes to `POST events`, which answers with server-sent events. */
export type WatchItem = Target &
  (
    | { action: 'subscribe'; after?: number | undefined; life?: string | undefined }
    // `has` is the digest of the state that the page holds.
    | { action: 'mirror'; has?: string | undefined; life?: string | undefined }
    // Without `after` only the result is wanted.
    | { action: 'job'; job: string; after?: number | undefined }
  );

export interface Batch<Item> {
  /** A secret of one connection. It keeps apart the idempotency keys of users who have no name. */
  page: string;
  items: Item[];
}

/** A watch's first frame says that it has begun, and may be empty. */
export interface Frame {
  id?: number;
  /** Either ends the item. */
  end?: { result?: unknown };
  error?: Failure;
  /** The agent holds all messages of this request, so the next ones cannot pass them. */
  held?: true;
  /** Where a subscription begins, and which incarnation of the agent it or a mirror follows. */
  after?: number;
  life?: string;
  /** An event, or a part of a job's output. */
  serial?: number;
  event?: unknown;
  value?: unknown;
  retracts?: number[];
  patch?: unknown;
}
