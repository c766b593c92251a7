/**
 * The built-in name service, free of I/O. One process decides every swap, so the map is
 * linearizable. The table runs ahead of the disk, and so nothing that was read from it leaves before
 * the store has synced: no result, change or reset shows what a crash could take back.
 */
import type { Env } from '../base/env.js';
import { DarxError } from '../base/errors.js';
import { pack } from '../base/pack.js';
import type { Store } from '../storage/store.js';
import { Link } from '../transport/link.js';
import type { Access, Listener, Network, Pipe } from '../transport/network.js';
import { runsOf } from './calls.js';
import {
  GREETING,
  ITEM_BYTES,
  NOTICE_BYTES,
  type ToClient,
  type ToHost,
  type WireCall,
  type WireChange,
  type WireRecord,
  type WireResult,
} from './name-protocol.js';
import { NameTable } from './name-table.js';

/** A server that leaves more than this unread is cut off. It comes back for a reset. */
export const UNREAD_BYTES = 64 * 1024 * 1024;

export interface NameHostOptions {
  env: Env;
  network: Network;
  /** The host closes it, also if it fails to start. */
  store: Store;
  listen: string;
}

interface Session {
  link: Link;
  pipe: Pipe;
  watching: boolean;
  /** What is left to send of its reset. */
  reset?: { parts: Iterator<WireRecord[], undefined>; revision: number };
}

export class NameHost {
  /** Resolves once the host has stopped: with the cause, if its store failed. */
  readonly stopped: Promise<DarxError | undefined>;
  private readonly table: NameTable;
  private readonly sessions = new Set<Session>();
  private listener: Listener | undefined;
  private stopping = false;
  private warnedOfClient = false;
  private settle!: (cause: Promise<DarxError | undefined>) => void;

  private constructor(
    private readonly env: Env,
    private readonly store: Store,
  ) {
    this.stopped = new Promise((resolve) => (this.settle = resolve));
    this.table = new NameTable(store);
  }

  /** Rejects with STORAGE_DAMAGED, CONFLICT for a server's store, or the network's error. */
  static async start({ env, network, store, listen }: NameHostOptions): Promise<NameHost> {
    try {
      const host = new NameHost(env, store);
      await new Promise<void>((resolve, reject) => {
        store.onFailure = reject;
        store.afterSync(resolve);
      });
      store.onFailure = (error) => host.end(error);
      host.listener = await network.listen(listen, (pipe, access) => host.accept(pipe, access));
      return host;
    } catch (error) {
      await store.close();
      throw error;
    }
  }

  /** HOST:PORT, with the port that was bound. */
  get address(): string {
    return this.listener!.address;
  }

  async stop(): Promise<void> {
    this.end(undefined);
    await this.stopped;
  }

  private end(cause: DarxError | undefined): void {
    if (this.stopping) return;
    this.stopping = true;
    if (cause) this.env.log.error(`The name server stops. ${cause.message}`);
    for (const { link } of this.sessions) link.close();
    const closing = [this.listener?.close(), this.store.close()];
    this.settle(Promise.allSettled(closing).then(() => cause));
  }

  private accept(pipe: Pipe, access: Access): void {
    if (this.stopping) return pipe.close();
    if (access !== 'server') {
      if (!this.warnedOfClient) {
        this.env.log.warn('Refused a client. Clients connect to servers, not to the name server.');
      }
      this.warnedOfClient = true;
      return pipe.close();
    }
    // Hanging up on a server that merely stalls would cost it a fresh copy of every view.
    const link = new Link(this.env, pipe, 'to-client', {
      request: (op) => {
        if (op === GREETING) return GREETING;
        throw new DarxError('UNSUPPORTED', 'This is the address of a name server.');
      },
      notice: (notice) => this.receive(session, notice as ToHost),
      closed: () => this.sessions.delete(session),
    });
    const session: Session = { link, pipe, watching: false };
    this.sessions.add(session);
  }

  private receive(session: Session, notice: ToHost): void {
    const [op, calls] = notice;
    switch (op) {
      case 'calls':
        return this.serve(session, calls);
      case 'watch':
        return this.startWatch(session);
      case 'more':
        return this.continueReset(session);
      default:
        throw new Error(`a name server does not know ${JSON.stringify(op)}`);
    }
  }

  private serve(session: Session, calls: WireCall[]): void {
    // Before any is applied, or a throw would leave changes that no watcher hears of.
    if (!calls.every(isWellFormed)) throw new Error('a call is neither a get nor a swap');
    const changes: WireChange[] = [];
    const results = calls.map((call) => this.apply(call, changes));
    this.store.afterSync(() => {
      this.publish(changes);
      for (const run of runsOf(results, NOTICE_BYTES, sizeOfResult)) {
        this.tell(session, ['results', run], total(run, sizeOfResult));
      }
    });
  }

  private apply([key, expected, value]: WireCall, changes: WireChange[]): WireResult {
    const [, held, revision = 0] = this.table.get(key) ?? [];
    if (expected !== revision) return held ? [held, revision] : null;
    if (held || value) {
      this.table.set(key, value ?? null);
      changes.push([key, value ?? null, this.table.revision]);
    }
    return this.table.revision;
  }

  private publish(changes: WireChange[]): void {
    if (changes.length === 0) return;
    const packed = pack(changes);
    for (const session of this.sessions) {
      if (session.watching) this.tell(session, ['changes', packed], packed.length);
    }
  }

  private startWatch(session: Session): void {
    const { revision } = this.table;
    const parts = runsOf(this.table.all(), NOTICE_BYTES, sizeOfChange);
    // Callbacks run in order, so the watcher hears of exactly the changes after `revision`.
    this.store.afterSync(() => {
      session.watching = true;
      session.reset = { parts, revision };
      this.continueReset(session);
    });
  }

  private continueReset(session: Session): void {
    if (!session.reset) throw new Error('no reset is under way');
    const part = session.reset.parts.next().value;
    if (part) return this.tell(session, ['records', part], total(part, sizeOfChange));
    this.tell(session, ['reset', session.reset.revision], 0);
    session.reset = undefined;
  }

  private tell({ link, pipe }: Session, notice: ToClient, bytes: number): void {
    if (link.closed) return;
    if (pipe.backlog <= UNREAD_BYTES) return link.send(notice, bytes);
    this.env.log.warn('Hung up on a server that does not keep up with the name server.');
    link.close();
  }
}

function isWellFormed(call: WireCall): boolean {
  if (!Array.isArray(call)) return false;
  const [key, expected, value] = call;
  if (typeof key !== 'string') return false;
  if (call.length === 1) return true;
  return Number.isSafeInteger(expected) && (value === null || value instanceof Uint8Array);
}

function sizeOfResult(result: WireResult): number {
  if (!Array.isArray(result)) return ITEM_BYTES;
  const [value] = result;
  return ITEM_BYTES + value.length;
}

function sizeOfChange([key, value]: WireChange): number {
  return ITEM_BYTES + key.length + (value?.length ?? 0);
}

function total<T>(items: T[], sizeOf: (item: T) => number): number {
  return items.reduce((sum, item) => sum + sizeOf(item), 0);
}
