import type { Logger } from 'winston';
import { messageOf } from '../base/assert.js';
import type { Env } from '../base/env.js';
import { DarxError } from '../base/errors.js';
import { AgentContext } from './turn/agent-context.js';
import { CONTROL, Msg, Op, changesOf, type Entry } from './ledger/entry.js';
import { Ledger } from './ledger/ledger.js';
import type { AwakeSet } from './shard/awake-set.js';
import { conform } from './state/conform.js';
import { TrackedState, type StateOwner } from './state/tracked-state.js';
import { CONTEXT, type ReplicantRole, type TaskShell } from './api/task-shell.js';
import { splitName } from './api/keys.js';
import type { TaskType } from './api/task-type.js';
import { currentRead, readOnlyError, type Read } from './turn/read.js';
import type { Turn } from './turn/turn.js';

/** What an agent needs of the server that it lives on. */
export interface AgentServices {
  readonly env: Env;
  readonly types: ReadonlyMap<string, TaskType>;
  readonly agentLog: ((agent: string) => Logger) | undefined;
  readonly awake: AwakeSet;
}

type Bound = TaskShell & { [CONTEXT]: AgentContext; state: unknown };

// Shared by all instances, which keeps them one shape for the optimiser.
const STATE: PropertyDescriptor & ThisType<Bound> = {
  enumerable: true,
  get() {
    const agent = AgentContext.agentOf(this[CONTEXT]);
    return (agent.read ?? agent).state.root;
  },
  set(value: unknown) {
    AgentContext.agentOf(this[CONTEXT]).state.root = value;
  },
};

/** One replicant's copy of an agent: its state, its ledger, and an instance of the user's class. */
export class Agent implements StateOwner {
  state = new TrackedState(this);
  ledger: Ledger;
  /** The turn that is open. */
  turn: Turn | undefined;
  /** Undefined on a server without the code, which can hold the state but not run it. */
  readonly type: TaskType | undefined;
  private shell: Bound | undefined;
  /** What `onRoleChange` was last told. */
  private role: ReplicantRole | undefined;
  /** Whether the state may change outside a turn, as it does at creation and in a migration. */
  private rewriting = false;
  private staged: { changes: Uint8Array; state: WeakRef<TrackedState> } | undefined;
  private frozen: { revision: number; state: WeakRef<TrackedState> } | undefined;

  constructor(
    readonly services: AgentServices,
    readonly name: string,
    typeName: string,
  ) {
    this.type = services.types.get(typeName);
    this.ledger = new Ledger(services.env.limits);
  }

  /**
   * A new agent, with `onStart` first in its mailbox. Its initial state is made here alone and
   * copied to the other replicants, so it need not be deterministic.
   */
  static create(services: AgentServices, name: string, type: TaskType, args: Uint8Array): Agent {
    const agent = new Agent(services, name, type.name);
    const shell = new type.Class() as Bound;
    agent.ledger.version = type.version;
    agent.ledger.mailbox.add('', [0, 0, CONTROL, 'start', args, null], 0, 0);
    agent.rewrite(() => shell.state);
    agent.bind(shell);
    return agent;
  }

  /** Its name without the type before it. */
  get key(): string {
    const parts = splitName(this.name);
    return parts && parts.type === this.type?.name ? parts.key : this.name;
  }

  /** Made on first use, since a passive backup runs no code. */
  get instance(): TaskShell {
    return this.shell ?? this.bind(new this.type!.Class() as Bound);
  }

  /**
   * What has been committed, with the stages of a turn that waits. Read it by `snapshot` or `copy`,
   * since its `root` may show an open turn.
   */
  get committedState(): TrackedState {
    const changes = this.ledger.record?.stage?.changes;
    if (!changes) return this.state;
    const known = this.staged?.changes === changes ? this.staged.state.deref() : undefined;
    const state = known ?? this.state.fork(this, changes);
    this.staged = { changes, state: new WeakRef(state) };
    return state;
  }

  /** As `committedState`, but no later turn changes it. The first use after a change costs the whole size. */
  get frozenState(): TrackedState {
    const { committedState } = this;
    if (committedState !== this.state) return committedState;
    const { revision } = this.state;
    const known = this.frozen?.revision === revision ? this.frozen.state.deref() : undefined;
    const state = known ?? this.state.fork(this, null);
    this.frozen = { revision, state: new WeakRef(state) };
    return state;
  }

  /** The read to which the running code belongs, if it runs beside the turns. */
  get read(): Read | undefined {
    return this.type?.readers && currentRead(this);
  }

  guard(): void {
    if (!this.rewriting) this.currentTurn('Its state cannot change');
  }

  /** The open turn, if the code that is running belongs to it and may change things. */
  currentTurn(refusal: string): Turn {
    const readers = this.type?.readers;
    if (readers) {
      const { message } = this.read ?? this.runningTurn(refusal);
      // A control's name may also be that of a handler.
      if (message[Msg.kind] !== CONTROL && readers.has(message[Msg.handler]))
        throw readOnlyError(this, message, refusal);
    }
    return this.runningTurn(refusal);
  }

  /** As `currentTurn`, but it may be that of a reader which has come through the mailbox. */
  runningTurn(refusal: string): Turn {
    if (this.turn?.isRunning()) return this.turn;
    throw new DarxError(
      'OUTSIDE_TURN',
      `Code of agent "${this.name}" runs outside a turn: in a stray callback, inside an effect, or after its turn ended. ` +
        `${refusal} there, since that would not be replicated. Await the work in the handler, or use ctx.after.`,
    );
  }

  apply(entry: Entry): void {
    const changes = changesOf(entry);
    if (changes) this.state.apply(changes);
    this.ledger.apply(entry);
  }

  /** Brings the state to the code's version, and returns the entry for that. A throw changes nothing. */
  migration(): Entry {
    const { state } = this;
    const { version } = this.type!;
    const stages = this.ledger.record?.stage?.changes;
    if (!stages) return [Op.Migrate, this.migrate() ?? null, version];
    // A waiting turn needs both the state that it began with, and the one that it has committed.
    let staged: unknown;
    try {
      this.state = state.fork(this, stages);
      this.migrate();
      staged = this.state.copy();
    } finally {
      this.state = state;
    }
    const changes = this.migrate() ?? null;
    const scratch = state.fork({ name: this.name, guard() {} }, null);
    scratch.begin();
    scratch.root = conform(scratch.root, staged);
    return [Op.Migrate, changes, version, scratch.prepare() ?? new Uint8Array(0)];
  }

  private migrate(): Uint8Array | undefined {
    return this.rewrite(() => {
      const { root } = this.state;
      const migrated = this.instance.migrate(root, this.ledger.version);
      if (migrated instanceof Promise) {
        migrated.catch(() => {});
        throw new DarxError('MIGRATION_FAILED', 'migrate must be synchronous');
      }
      return migrated === undefined ? this.state.root : migrated;
    });
  }

  notify(role: ReplicantRole): void {
    if (!this.type?.hooks.has('onRoleChange') || role === this.role) return;
    this.role = role;
    const report = (error: unknown): void => {
      this.services.env.log.error(`onRoleChange of "${this.name}" threw: ${messageOf(error)}`);
    };
    try {
      Promise.resolve(this.instance.onRoleChange(role)).catch(report);
    } catch (error) {
      report(error);
    }
  }

  private rewrite(makeState: () => unknown): Uint8Array | undefined {
    this.state.begin();
    this.rewriting = true;
    try {
      this.state.root = makeState();
      const changes = this.state.prepare();
      this.state.commit();
      return changes;
    } catch (error) {
      this.state.rollback();
      throw error;
    } finally {
      this.rewriting = false;
    }
  }

  private bind(shell: Bound): Bound {
    Object.defineProperty(shell, CONTEXT, { value: new AgentContext(this) });
    return (this.shell = Object.defineProperty(shell, 'state', STATE));
  }
}
