import { TrackedState, type StateOwner } from '../agent/state/tracked-state.js';
import { messageOf } from '../base/assert.js';
import { checkKeys } from '../base/check.js';
import { DarxError } from '../base/errors.js';
import { comparePositions, type Position } from '../replication/view.js';
import type { Router } from './router.js';
import { Watch } from './watch.js';

export interface MirrorOptions {
  /**
   * Called after each turn that changed the state. A mirror that fell far behind takes the state
   * anew, and then this is called once.
   */
  onChange?: () => void;
  /** Called once if the mirror ends by itself, as for a subscription. */
  onError?: (error: DarxError) => void;
}

/** A live, local, read-only copy of an agent's committed state. */
export interface Mirror<State> {
  /** Read it afresh each time, since it can be replaced whole. A write throws OUTSIDE_TURN. */
  readonly state: State;
  /** Resolves once the copy has all that was committed before this call. */
  sync(): Promise<void>;
  /** The state stays readable, and no longer changes. */
  close(): void;
}

/** @internal */
export class StateMirror<State> implements Mirror<State>, StateOwner {
  #copy: TrackedState | undefined;
  #position: Position | null = null;
  #restoring: ReturnType<typeof TrackedState.restore> | undefined;
  #ended: DarxError | undefined;
  #waiters: (() => void)[] = [];
  readonly #router: Router;
  readonly #watch: Watch;

  private constructor(
    router: Router,
    readonly name: string,
    gid: string,
  ) {
    this.#router = router;
    this.#watch = new Watch(router, name, gid);
  }

  static async open<State>(
    router: Router,
    name: string,
    options: MirrorOptions,
  ): Promise<Mirror<State>> {
    const { onChange, onError } = checkKeys('Mirror options', options, ['onChange', 'onError']);
    const mirror = await StateMirror.#load<State>(router, name);
    const follow = (): Promise<void> =>
      mirror.#step(onChange).catch((error: DarxError) => {
        mirror.#end(error);
        throw error;
      });
    mirror.#watch.run(follow, onError);
    return mirror;
  }

  static async read(router: Router, name: string): Promise<unknown> {
    const mirror = await StateMirror.#load(router, name);
    mirror.close();
    return mirror.#copy!.copy();
  }

  static async #load<State>(router: Router, name: string): Promise<StateMirror<State>> {
    const { gid } = await router.persist((search) => router.locate(name, search));
    const mirror = new StateMirror<State>(router, name, gid);
    try {
      while (!mirror.#copy) await mirror.#step(undefined, router.env.limits.unavailableMs);
    } catch (error) {
      mirror.close();
      throw error;
    }
    return mirror;
  }

  get state(): State {
    return this.#copy!.root as State;
  }

  guard(): void {
    const text = `A mirror of agent "${this.name}" is read-only. Call a handler to change its state.`;
    throw new DarxError('OUTSIDE_TURN', text);
  }

  async sync(): Promise<void> {
    if (this.#ended) throw this.#ended;
    const { position } = await this.#router.askLeader(this.name, 'confirm', {});
    while (comparePositions(this.#position!, position) < 0) {
      if (this.#ended) throw this.#ended;
      await new Promise<void>((resolve) => this.#waiters.push(resolve));
    }
  }

  close(): void {
    this.#watch.close();
    this.#end(new DarxError('CLOSED', `The mirror of agent "${this.name}" is closed.`));
  }

  #end(error: DarxError): void {
    this.#ended ??= error;
    this.#wake();
  }

  #wake(): void {
    for (const wake of this.#waiters.splice(0)) wake();
  }

  async #step(onChange: (() => void) | undefined, patienceMs?: number): Promise<void> {
    const update = await this.#watch.next('mirror', { position: this.#position }, patienceMs);
    if (this.#ended) return;
    if (update.kind === 'chunk') {
      if (update.first) this.#restoring = TrackedState.restore(this);
      return this.#restoring!.add(update.chunk);
    }
    if (update.kind === 'restored') {
      this.#copy = this.#restoring!.finish();
      this.#notify(onChange);
    } else {
      for (const changes of update.changes) {
        if (this.#ended) return;
        this.#copy!.apply(changes);
        this.#notify(onChange);
      }
    }
    this.#restoring = undefined;
    this.#position = update.position;
    this.#wake();
  }

  #notify(onChange: (() => void) | undefined): void {
    try {
      onChange?.();
    } catch (cause) {
      throw new DarxError('ABORTED', `onChange of "${this.name}" threw: ${messageOf(cause)}`, {
        cause,
      });
    }
  }
}
