import type { CallOptions } from '../agent/api/calls.js';
import { TrackedState, type StateOwner } from '../agent/state/tracked-state.js';
import { messageOf } from '../base/assert.js';
import { checkKeys } from '../base/check.js';
import { DarxError } from '../base/errors.js';
import { within } from '../base/scope.js';
import { comparePositions, type Position } from '../replication/view/view.js';
import { perform, type Operation } from './operation.js';
import type { Router } from './router.js';
import { Watch } from './watch.js';

/** A `sync` that gets nothing for this long asks whether the agent still has a leader. */
const RECONFIRM_MS = 5000;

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
  /** @internal The id of the agent's incarnation. */
  readonly life: string;
  /** Read it afresh each time, since it can be replaced whole. A write throws OUTSIDE_TURN. */
  readonly state: State;
  /**
   * Resolves once the copy has all that was committed before this call. It has the `timeoutMs` and
   * `signal` of the task that made the mirror. After TIMEOUT or UNAVAILABLE the mirror goes on.
   */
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
  readonly #waiters = new Set<(woken: true) => void>();
  readonly #limits: CallOptions;
  readonly #router: Router;
  readonly #watch: Watch;

  private constructor(
    router: Router,
    readonly name: string,
    readonly life: string,
    limits: CallOptions,
  ) {
    this.#limits = limits;
    this.#router = router;
    this.#watch = new Watch(router, name, life);
  }

  static async open<State>(
    router: Router,
    name: string,
    options: MirrorOptions,
    limits: CallOptions,
  ): Promise<Mirror<State>> {
    const { onChange, onError } = checkKeys('Mirror options', options, ['onChange', 'onError']);
    const mirror = await StateMirror.#load<State>(router, name, 'mirror', limits);
    const follow = (): Promise<void> =>
      mirror.#step(onChange).catch((error: DarxError) => {
        mirror.#end(error);
        throw error;
      });
    mirror.#watch.run(follow, onError);
    return mirror;
  }

  static async read(router: Router, name: string, limits: CallOptions): Promise<unknown> {
    const mirror = await StateMirror.#load(router, name, 'readState', limits);
    mirror.close();
    return mirror.#copy!.copy();
  }

  static async #load<State>(
    router: Router,
    name: string,
    method: string,
    limits: CallOptions,
  ): Promise<StateMirror<State>> {
    let mirror: StateMirror<State> | undefined;
    try {
      return await perform(router, `${method}() of agent "${name}"`, limits, async (operation) => {
        const route = await router.persist((search) => router.locate(name, search), operation);
        const { gid } = route.range
          ? await router.askLeader(name, 'confirm', {}, operation)
          : { gid: route.life ?? route.gid };
        mirror = new StateMirror<State>(router, name, gid, limits);
        while (!mirror.#copy && operation.wanted()) {
          await mirror.#step(undefined, operation);
          operation.progress();
          operation.waitsFor('The state is on its way.');
        }
        return mirror;
      });
    } catch (error) {
      mirror?.close();
      throw error;
    }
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
    const router = this.#router;
    const what = `sync() of a mirror of agent "${this.name}"`;
    await perform(router, what, this.#limits, async (operation) => {
      const confirm = async (): Promise<Position> => {
        const { gid, position } = await router.askLeader(
          this.name,
          'confirm',
          {},
          { ...operation, start: false },
        );
        if (gid !== this.life)
          throw new DarxError('UNKNOWN_AGENT', `Agent "${this.name}" has been terminated.`);
        const [epoch] = position;
        this.#watch.learnOf(epoch);
        operation.waitsFor('The changes are on their way.');
        return position;
      };
      const goal = await confirm();
      while (comparePositions(this.#position!, goal) < 0 && operation.wanted()) {
        if (this.#ended) throw this.#ended;
        if (await this.#nextUpdate()) operation.progress();
        else await confirm();
      }
    });
  }

  async #nextUpdate(): Promise<true | undefined> {
    let wake!: (woken: true) => void;
    const update = new Promise<true>((resolve) => this.#waiters.add((wake = resolve)));
    const woken = await within(this.#router.scope, RECONFIRM_MS, update);
    this.#waiters.delete(wake);
    return woken;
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
    for (const wake of this.#waiters) wake(true);
  }

  async #step(onChange: (() => void) | undefined, operation?: Operation): Promise<void> {
    const update = await this.#watch.next('mirror', { position: this.#position }, operation);
    if (this.#ended) return;
    if (update.kind === 'chunk') {
      if (update.first) this.#restoring = TrackedState.restore(this);
      this.#restoring!.add(update.chunk);
      return this.#wake();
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
