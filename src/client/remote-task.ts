import {
  checkCallOptions,
  handlerProxy,
  type CallOptions,
  type Calls,
  type Sends,
  type UntypedTask,
} from '../agent/api/calls.js';
import { jobHandle, type Begins, type Job } from '../agent/api/job.js';
import { CALL, CONTROL, SEND, type Control } from '../agent/ledger/entry.js';
import { specOf, type StrategyName, type StrategySpec } from '../agent/api/strategy-spec.js';
import type { StateOf } from '../agent/api/task-shell.js';
import { isShardName } from '../agent/shard/shard-name.js';
import { hasCode, messageOf } from '../base/assert.js';
import { checkCount, checkKeys, checkName, checkNumber, invalid } from '../base/check.js';
import { decodeError, decodeValue } from '../base/codec.js';
import { DarxError } from '../base/errors.js';
import { FIXED_LIMITS } from '../base/limits.js';
import { randomId } from '../base/random.js';
import { askJob } from './job-requests.js';
import type { Messenger } from './messenger.js';
import { StateMirror, type Mirror, type MirrorOptions } from './mirror.js';
import { perform, type Operation, type TaskOptions } from './operation.js';
import type { Change, Route } from './protocol.js';
import type { Router } from './router.js';
import type { DeadLetter, TaskDetails, TaskStatus } from './status.js';
import {
  subscribe,
  type Subscriber,
  type SubscribeOptions,
  type Subscription,
} from './subscription.js';

/** Someone who asks how an agent is doing wants to hear soon why it has no leader. */
const STATUS_PATIENCE_MS = 5000;

/**
 * An agent, wherever it runs. Messages from one client are handled once each and in the order in
 * which they were made, through any takeover. One that ends without an answer rejects with a
 * {@link DarxError} whose `outcome` says whether it may have been handled.
 *
 * @example
 * ```ts
 * const hits = darx.findTask<Counter>('hits');
 * const count = await hits.call.add(1);
 * ```
 */
export class RemoteTask<T = UntypedTask> {
  readonly name: string;
  readonly #messenger: Messenger;
  readonly #router: Router;
  readonly #options: TaskOptions;
  #call: Calls<T> | undefined;
  #send: Sends<T> | undefined;
  #begin: Begins<T> | undefined;

  /** @internal */
  constructor(messenger: Messenger, name: string, options: TaskOptions = {}) {
    this.name = name;
    this.#messenger = messenger;
    this.#router = messenger.router;
    this.#options = options;
  }

  /** @internal The same agent, whose handlers see `caller` as `ctx.caller`. */
  static onBehalfOf<T>(task: RemoteTask<T>, caller: string): RemoteTask<T> {
    checkName('A caller', caller);
    return new RemoteTask(task.#messenger, task.name, { ...task.#options, caller });
  }

  /** The handlers. Each resolves with its reply once that is committed, or rejects with its error. */
  get call(): Calls<T> {
    return (this.#call ??= handlerProxy<Calls<T>>((handler, args) =>
      this.#messenger.send(this.name, CALL, handler, args, this.#options),
    ));
  }

  /** The handlers. Each resolves once the group holds the message. A throw makes a dead letter. */
  get send(): Sends<T> {
    return (this.#send ??= handlerProxy<Sends<T>>((handler, args) =>
      this.#messenger.send(this.name, SEND, handler, args, this.#options),
    ));
  }

  /**
   * The handlers. Each resolves with a job once the group holds the message. Under an idempotency
   * key, a repeat gets the first one's job.
   *
   * @example
   * ```ts
   * const job = await chat.begin.answer('Why?');
   * for await (const part of job.output()) show(part);
   * const answer = await job.result();
   * ```
   */
  get begin(): Begins<T> {
    return (this.#begin ??= handlerProxy<Begins<T>>(async (handler, args) =>
      this.job(
        (await this.#messenger.ask(this.name, 'begin', handler, args, this.#options)) as string,
      ),
    ));
  }

  /** A job that any client has begun. It has this task's `timeoutMs` and `signal`, on each request. */
  job<Result = unknown>(id: string): Job<Result> {
    return jobHandle(id, askJob(this.#messenger, this.name, id, this.#options));
  }

  /**
   * Gives a value to one `ctx.waitFor` of this name, and resolves once the group holds it. It passes
   * the messages that wait, and is kept until it is waited for.
   */
  async signal(name: string, value?: unknown): Promise<void> {
    checkName("A signal's name", name);
    await this.#messenger.ask(this.name, 'signal', name, [value], this.#options);
  }

  /**
   * The same agent, with these options on every message. `timeoutMs` and `signal` also end any other
   * operation: of `subscribe` and `mirror` the start, and each `sync`.
   */
  with(options: CallOptions): RemoteTask<T> {
    checkCallOptions(options, ['timeoutMs', 'idempotencyKey', 'signal']);
    return new RemoteTask(this.#messenger, this.name, { ...this.#options, ...options });
  }

  /** As `call`, for a handler that is known only by name. */
  sendSyncMessage(handler: string, ...args: unknown[]): Promise<unknown> {
    return this.#messenger.send(this.name, CALL, handler, args, this.#options);
  }

  /** As `send`, for a handler that is known only by name. */
  async sendAsyncMessage(handler: string, ...args: unknown[]): Promise<void> {
    await this.#messenger.send(this.name, SEND, handler, args, this.#options);
  }

  /** Rejects with UNAVAILABLE, and the reason, if the agent has no leader for some seconds. */
  status(): Promise<TaskStatus> {
    const { name } = this;
    const router = this.#router;
    return this.#perform('status', (operation) =>
      router.persist(
        async (search) => {
          const [{ gid, epoch, address }, connection] = await router.leader(name, search);
          operation.waitsFor(`It waits for the leader at ${address}.`);
          search.doubted = connection;
          const status = await connection.link.request<TaskStatus>('status', { name, gid });
          if (status.blocked === undefined) return status;
          // A leader that cannot commit may have a successor that it has not heard of.
          const other = { attempt: 0, after: 0, doubted: connection };
          const route = await router.locate(name, other).catch(() => undefined);
          if (!route || route.epoch <= epoch) return status;
          throw new DarxError('UNAVAILABLE', `The leader of agent "${name}" has changed.`);
        },
        { ...operation, patienceMs: STATUS_PATIENCE_MS },
      ),
    );
  }

  /** Its handlers, mailbox and timers. */
  inspect(): Promise<TaskDetails> {
    return this.#perform('inspect', (operation) =>
      this.#router.askLeader(
        this.name,
        'inspect',
        {},
        { ...operation, patienceMs: STATUS_PATIENCE_MS },
      ),
    );
  }

  /** A plain copy of the committed state. It does not wait for a running turn. */
  readState(): Promise<StateOf<T>> {
    return StateMirror.read(this.#router, this.name, this.#options) as Promise<StateOf<T>>;
  }

  /** After the messages before it, the agent holds messages and timers, in order, until resumed. */
  suspend(): Promise<void> {
    return this.#control('suspend');
  }

  resume(): Promise<void> {
    return this.#control('resume');
  }

  /**
   * Ends the agent after the messages before it, or at once if it is suspended or lost. Resolves
   * when its last sends are delivered and its name is free. With `force` it does not queue: the running
   * turn fails with CANCELLED, waiting messages fail, `onTerminate` does not run, and sends that are
   * not delivered within half a second are dropped.
   */
  async terminate(options: { force?: boolean } = {}): Promise<void> {
    const { force = false } = checkKeys('Terminate options', options, ['force']);
    if (typeof force !== 'boolean') throw invalid('force', 'true or false', force);
    const router = this.#router;
    const { timeoutMs, signal } = this.#options;
    const deadline = router.scope.monotonic() + (timeoutMs ?? 0);
    // Each step has what time is left, so that the control's own error can say what became of it.
    const left = (): CallOptions => ({
      signal,
      timeoutMs: timeoutMs && Math.max(0, Math.ceil(deadline - router.scope.monotonic())),
    });
    const step = <R>(work: (operation: Operation) => Promise<R>): Promise<R> =>
      perform(router, `terminate() of agent "${this.name}"`, left(), work);
    try {
      const located = step((operation) =>
        router.persist((search) => router.locate(this.name, search), operation),
      );
      const sent = force
        ? located.then(() => this.#messenger.ask(this.name, 'force', '', [], left()))
        : this.#messenger.send(this.name, CONTROL, 'terminate', [], left(), located);
      // If both fail, the search knows best why.
      sent.catch(() => {});
      const route = await located;
      await sent.catch((error: unknown) => {
        if (!hasCode(error, 'UNKNOWN_AGENT')) throw error;
      });
      await step((operation) => this.#vanished(route, operation));
    } catch (error) {
      // A keyed agent that nothing has started is as good as ended.
      if (this.#options.start && hasCode(error, 'UNKNOWN_AGENT')) return;
      const leaderless =
        hasCode(error, 'AGENT_LOST') || (force && hasCode(error, 'MIGRATION_FAILED'));
      if (!leaderless) throw error;
      await step((operation) => router.ask('bury', { name: this.name, force }, operation));
    }
  }

  /** Adds a replicant on a server, and keeps one there. Resolves once it is in the view. */
  async replicateTo(server: string, strategy?: StrategyName | StrategySpec): Promise<void> {
    const spec = strategy === undefined ? null : specOf(strategy);
    await this.#change({ kind: 'add', server: checkServer(server), strategy: spec });
  }

  /** Removes a replicant, after a handover if it leads. Healing does not bring it back. */
  async killReplicantAt(server: string): Promise<void> {
    await this.#change({ kind: 'remove', server: checkServer(server) });
  }

  /** Hands the lead to a server that has a replicant. */
  async setLeaderAt(server: string): Promise<void> {
    await this.#change({ kind: 'lead', server: checkServer(server) });
  }

  /** Changes the strategy of the whole group, or of the replicant on one server. */
  async switchReplicationStrategy(
    strategy: StrategyName | 'adaptive' | StrategySpec,
    server?: string,
  ): Promise<void> {
    await this.#change({
      kind: 'strategy',
      strategy: strategy === 'adaptive' ? strategy : specOf(strategy),
      server: server === undefined ? null : checkServer(server),
    });
  }

  /** Grows or shrinks the group to this many replicants, the leader included. */
  async setReplicas(replicas: number): Promise<void> {
    checkCount('replicas', replicas, 1, FIXED_LIMITS.replicas);
    await this.#change({ kind: 'replicas', replicas });
  }

  /** Says how much this agent matters now, from 0 to 1. It takes its turn like a message. */
  async setCriticality(criticality: number): Promise<void> {
    await this.#control('criticality', checkNumber('Criticality', criticality, 0, 1));
    if (!this.name.includes('/')) return;
    await this.#perform('setCriticality', async (operation) => {
      const route = await this.#router.persist(
        (search) => this.#router.locate(this.name, search),
        operation,
      );
      if (route.range) await this.#router.askLeader(this.name, 'promote', {}, operation);
    });
  }

  /**
   * For an agent whose up-to-date replicants are gone: goes on from the best copy that is left,
   * and gives up whatever that lacks. Refused with CONFLICT while the agent can recover by itself.
   */
  async acceptLoss(): Promise<void> {
    await this.#perform('acceptLoss', async (operation) => {
      operation.waitsFor('It waits for the best copy to take over.');
      await this.#router.ask('acceptLoss', { name: this.name }, operation);
      const inShard =
        isShardName(this.name) ||
        (await this.#router.ask('locate', { name: this.name, after: 0, waitMs: 0 }, operation))
          .range;
      await this.#router.askLeader(this.name, inShard ? 'barrier' : 'confirm', {}, operation);
    });
  }

  /** The sends and timers that failed, oldest first. */
  async deadLetters(): Promise<DeadLetter[]> {
    const letters = await this.#perform('deadLetters', (operation) =>
      this.#router.askLeader(this.name, 'letters', {}, operation),
    );
    return letters.map(([id, [time, target, handler, args, bytes]]) => {
      const thrown = decodeError(bytes) as { name?: unknown; code?: unknown } | undefined;
      const error = {
        name: typeof thrown?.name === 'string' ? thrown.name : 'Error',
        message: messageOf(thrown),
        ...(typeof thrown?.code === 'string' && { code: thrown.code }),
      };
      return { id, time, target, handler, args: decodeValue(args) as unknown[], error };
    });
  }

  /** Takes a dead letter off the list and sends it again. If it fails again it gets a new id. */
  async resendDeadLetter(id: number): Promise<void> {
    await this.#control('resend', checkCount("A dead letter's id", id, 1));
  }

  async discardDeadLetter(id: number): Promise<void> {
    await this.#control('discard', checkCount("A dead letter's id", id, 1));
  }

  /**
   * Gives the listener each event that is published from now on, once and in order, through any
   * takeover. A slow listener never slows the agent.
   */
  subscribe<Event = unknown>(
    listener: Subscriber<Event>,
    options: SubscribeOptions = {},
  ): Promise<Subscription> {
    return subscribe(this.#router, this.name, listener, options, this.#options);
  }

  /** Resolves once the copy is whole. */
  mirror(options: MirrorOptions = {}): Promise<Mirror<StateOf<T>>> {
    return StateMirror.open(this.#router, this.name, options, this.#options);
  }

  #perform<R>(method: string, work: (operation: Operation) => Promise<R>): Promise<R> {
    const options = { ...this.#options, start: false };
    return perform(this.#router, `${method}() of agent "${this.name}"`, options, work);
  }

  async #control(control: Control, ...args: unknown[]): Promise<void> {
    const { timeoutMs, signal, start } = this.#options;
    await this.#messenger.send(this.name, CONTROL, control, args, { timeoutMs, signal, start });
  }

  #change(change: Change): Promise<void> {
    const id = randomId(this.#router.env.random);
    const work = (operation: Operation): Promise<void> =>
      this.#router.askLeader(this.name, 'change', { id, change }, operation);
    // A transfer has no default deadline: the leader refuses once it stands still.
    return perform(this.#router, `A change to agent "${this.name}"`, this.#options, work, Infinity);
  }

  #vanished({ gid, range }: Route, operation: Operation): Promise<void> {
    const ending = (): Promise<boolean> =>
      this.#router.askLeader(this.name, 'ending', {}, operation).catch((error: unknown) => {
        if (!hasCode(error, 'UNKNOWN_AGENT')) throw error;
        return false;
      });
    return this.#router.persist(async (search) => {
      const route = await this.#router.locate(this.name, search).catch((error: unknown) => {
        if (!hasCode(error, 'UNKNOWN_AGENT')) throw error;
      });
      // An agent that was in a shard may have been promoted since, and may have a successor by now.
      if (range ? !(await ending()) : route?.gid !== gid) return;
      if (!range) search.after = route?.epoch ?? 0;
      throw new DarxError(
        'UNAVAILABLE',
        `Agent "${this.name}" has ended, and still has sends to deliver.`,
      );
    }, operation);
  }
}

function checkServer(server: string): string {
  return checkName("A server's id", server);
}
