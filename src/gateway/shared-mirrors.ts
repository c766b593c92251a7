/**
 * The gateway holds one mirror of an agent, however many pages follow it. After a change it makes one
 * frozen copy, which shares its unchanged parts with the last. So what a page's view has taken from the
 * copy can mostly be compared by identity.
 */
import { snapshot } from '../agent/state/contents.js';
import { onAbort } from '../base/abort.js';
import { hasCode } from '../base/assert.js';
import { applyPatch } from '../browser/patch.js';
import type { Target } from '../browser/protocol.js';
import { taskByName } from '../client/by-name.js';
import type { DarxClient } from '../client/client.js';
import type { Mirror } from '../client/mirror.js';
import { diff } from './diff.js';

/** A page that opens its stream anew finds the mirror still there. */
const LINGER_MS = 5000;
/** A page that comes back with one of so many states gets only the changes. */
const RECENT_STATES = 16;

export interface Follower {
  refresh(): void;
  fail(error: unknown): void;
}

export interface Following {
  /** The id of the agent's incarnation. */
  life: string;
  state(): unknown;
  /** The latest first. */
  recent(): readonly unknown[];
  leave(): void;
}

export class SharedMirrors {
  private readonly all = new Map<string, SharedMirror>();

  constructor(private readonly client: DarxClient) {}

  /** Resolves once the copy has all that was committed before, so that no page goes back in time. */
  async follow(target: Target, follower: Follower, signal: AbortSignal): Promise<Following> {
    for (;;) {
      signal.throwIfAborted();
      const known = this.all.get(target.name);
      const shared = known ?? new SharedMirror(this.client, target, this.all);
      const leave = () => shared.leave(follower);
      let unlisten!: () => void;
      try {
        const life = await new Promise<string>((resolve, reject) => {
          unlisten = onAbort(signal, () => reject(signal.reason));
          shared.join(follower, known !== undefined).then(resolve, reject);
        });
        return { life, state: () => shared.state(), recent: () => shared.recent, leave };
      } catch (error) {
        leave();
        // Its agent has ended, or whoever asked first could not start one. This page may yet.
        if (!known || !hasCode(error, 'UNKNOWN_AGENT', 'CONFLICT')) throw error;
        shared.end(error);
      } finally {
        unlisten();
      }
    }
  }
}

class SharedMirror {
  readonly recent: unknown[] = [];
  /** With each, whether it has finished joining. */
  private readonly followers = new Map<Follower, boolean>();
  private readonly opening: Promise<Mirror<unknown>>;
  private readonly abandon = new AbortController();
  private readonly name: string;
  private mirror: Mirror<unknown> | undefined;
  private ended: [unknown] | undefined;
  private stale = true;
  private due = false;
  private linger: NodeJS.Timeout | undefined;

  constructor(
    client: DarxClient,
    { name, start }: Target,
    private readonly all: Map<string, SharedMirror>,
  ) {
    this.name = name;
    this.opening = taskByName(client, name, start)
      .with({ signal: this.abandon.signal })
      .mirror({ onChange: () => this.changed(), onError: (error) => this.end(error) });
    this.opening.then(
      (mirror) => (this.ended ? mirror.close() : (this.mirror = mirror)),
      (error: unknown) => this.end(error),
    );
    all.set(name, this);
  }

  /** Resolves with the id of the agent's incarnation. */
  async join(follower: Follower, sync: boolean): Promise<string> {
    clearTimeout(this.linger);
    this.followers.set(follower, false);
    try {
      const mirror = await this.opening;
      if (sync) await mirror.sync();
    } catch (error) {
      throw this.ended?.[0] ?? error;
    }
    if (this.ended) throw this.ended[0];
    if (this.followers.has(follower)) this.followers.set(follower, true);
    return this.mirror!.life;
  }

  leave(follower: Follower): void {
    if (!this.followers.delete(follower) || this.followers.size > 0 || this.ended) return;
    this.linger = setTimeout(() => this.end(undefined), LINGER_MS).unref();
  }

  state(): unknown {
    const { recent } = this;
    if (this.stale) {
      const copy = snapshot(this.mirror!.state);
      const patch = recent.length > 0 ? diff(recent[0], copy) : undefined;
      if (recent.length === 0) recent.push(applyPatch(undefined, ['set', copy]));
      else if (patch && recent.unshift(applyPatch(recent[0], patch)) > RECENT_STATES) recent.pop();
      this.stale = false;
    }
    return recent[0];
  }

  end(error: unknown): void {
    if (this.ended) return;
    this.ended = [error];
    clearTimeout(this.linger);
    this.all.delete(this.name);
    this.mirror?.close();
    this.abandon.abort();
    for (const [follower, joined] of this.followers) {
      if (!joined) continue;
      // An agent's last change may come together with its end.
      follower.refresh();
      follower.fail(error);
    }
  }

  /** Changes that arrive together are passed on as one. */
  private changed(): void {
    this.stale = true;
    if (this.due) return;
    this.due = true;
    queueMicrotask(() => {
      this.due = false;
      for (const follower of this.followers.keys()) follower.refresh();
    });
  }
}
