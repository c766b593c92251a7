import type { Logger } from 'winston';
import { messageOf } from '../base/assert.js';
import { lostClassOf } from '../base/codec.js';
import { setField } from '../base/codec/replicable.js';
import type { Env } from '../base/env.js';
import { DarxError } from '../base/errors.js';
import { Share } from '../base/heap-room.js';
import { AgentContext } from './turn/agent-context.js';
import { CONTROL, Msg, Op, changesOf, type Entry } from './ledger/entry.js';
import { Ledger } from './ledger/ledger.js';
import { admitChanges, copyAdmission } from './room.js';
import type { AwakeSet } from './shard/awake-set.js';
import type { Changes } from './state/changes.js';
import { conform } from './state/conform.js';
import type { Demand } from './state/heap.js';
import { hasFields, InitialState, objectsIn, RecentOriginals } from './state/originals.js';
import { TrackedState, type StateOwner } from './state/tracked-state.js';
import { CONTEXT, type ReplicantRole, type TaskShell } from './api/task-shell.js';
import { splitName } from './api/keys.js';
import type { TaskType } from './api/task-type.js';
import { currentRead, readOnlyError, type Read } from './turn/read.js';
import { isOutsideTurns, type Turn } from './turn/turn.js';

/** What an agent needs of the server that it lives on. */
export interface AgentServices {
  readonly env: Env;
  readonly types: ReadonlyMap<string, TaskType>;
  readonly agentLog: ((agent: string) => Logger) | undefined;
  readonly awake: AwakeSet;
}

/** What a server that is part of a cluster has besides. */
interface ClusterServices {
  readonly views?: { readonly continuity: { readonly outdatedServer: string | undefined } };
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
  /** Whether the state has changed behind the instance, whose fields may hold what it knew. */
  private stale = false;
  private initial: InitialState | undefined;
  private originals: RecentOriginals | undefined;
  /** What `onRoleChange` was last told. */
  private role: ReplicantRole | undefined;
  /** Whether the state may change outside a turn, as it does at creation and in a migration. */
  private rewriting = false;
  private staged: { changes: Uint8Array; state: WeakRef<TrackedState> } | undefined;
  private frozen: { revision: number; state: WeakRef<TrackedState> } | undefined;

  constructor(
    readonly services: AgentServices & ClusterServices,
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
    agent.ledger.fields = type.fields ??= fieldsOf(shell.state);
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
    const { shell, role } = this;
    if (shell && !this.stale) return shell;
    const fresh = this.bind(this.construct());
    if (shell && role === 'leader') {
      this.tell(shell, 'backup');
      this.tell(fresh, 'leader');
    }
    return fresh;
  }

  /** Has the next handler run on a new instance. */
  retireInstance(): void {
    this.stale = true;
  }

  /** Whether the code is newer than the state, or has fields that the state has never had. */
  get needsMigration(): boolean {
    const type = this.type!;
    const { version, fields } = this.ledger;
    if (type.version > version) return true;
    if (!type.fields) void this.instance;
    return type.fields!.some((field) => !fields?.includes(field));
  }

  open(turn: Turn): void {
    this.turn = turn;
    this.state.begin();
    this.originals?.forgetShared();
  }

  refuseStrayWrite(changes: Changes | undefined): void {
    if (this.rewriting) return;
    const { name, type } = this;
    const changed = this.initial?.takeChanged();
    // What a new instance has too is a module's variable, which any code may change.
    const shared = changed && objectsIn(this.construct().state);
    const lost = changed?.some((object) => !shared?.has(object))
      ? 'initial'
      : this.originals?.findLostWrite(changes?.arrivals ?? [], (id) => this.state.holds(id));
    if (!lost) return;
    const what = `an object that an earlier turn put in its state. The state has a copy of that`;
    // Release 1 lets an agent go on using its own object, so that stays allowed.
    if (lost === 'own') {
      const text = `Agent "${name}" changed ${what}, which has not changed. Reach it through this.state, or store a copy if you mean two objects.`;
      return this.warnOnce('original', text);
    }
    // On this instance a repeat of the write would change nothing, and so pass unseen.
    this.retireInstance();
    throw new DarxError(
      'NOT_REPLICABLE',
      lost === 'initial'
        ? `A field of ${type!.name} points into the initial value of state, and agent "${name}" wrote through it. That is a copy, which is not stored. Make the field a getter that reads this.state.`
        : `Agent "${name}" wrote through a field or variable to ${what}, so the write would be lost. Make the field a getter that reads this.state.`,
    );
  }

  noteCommit(changes: Changes): void {
    if (!this.rewriting) (this.originals ??= new RecentOriginals()).add(changes);
  }

  admitTypedArray(): void {
    const server = this.services.views?.continuity.outdatedServer;
    if (server === undefined) return;
    const text = `Agent "${this.name}" can use no typed array but Uint8Array while server ${server} runs an older darx. Upgrade or remove that server.`;
    throw new DarxError('UNSUPPORTED', text);
  }

  admitChanges(demand: Demand): void {
    admitChanges(this, demand);
  }

  admitWork(bytes: number): void {
    const { heap } = this.services.env;
    // A migration that fails is not tried again.
    if (!heap || this.rewriting || heap.take(bytes, Share.work)) return;
    throw heap.refusal(`all that agent "${this.name}" reads and writes at once`);
  }

  noteFreed(bytes: number): void {
    this.services.env.heap?.release(bytes);
  }

  noteLostWrite(): void {
    this.warnOnce(
      'bytes',
      `Agent "${this.name}" wrote to a typed array of its state outside a turn, and the write is lost. Write in a handler, to the array that this.state gives in that turn.`,
    );
  }

  /** Takes note of an error that is about to be encoded. */
  noteThrown(error: unknown): void {
    const name = lostClassOf(error);
    if (name === undefined) return;
    if (name === 'DOMException' && (error as Error).name === 'DataCloneError') {
      return this.warnOnce(
        'clone',
        `Agent "${this.name}" could not clone a value. structuredClone and postMessage refuse what is read from state: copy that with snapshot(value), from darx.`,
      );
    }
    this.warnOnce(
      `error ${name}`,
      `Agent "${this.name}" threw an error of the class ${name}, which keeps its name and fields but not its class, so instanceof will not know it. List the class in static errors of ${this.type!.name}.`,
    );
  }

  /**
   * What has been committed, with the stages of a turn that waits. Read it by `snapshot` or `copy`,
   * since its `root` may show an open turn.
   */
  get committedState(): TrackedState {
    const changes = this.ledger.record?.stage?.changes;
    if (!changes) return this.state;
    const known = this.staged?.changes === changes ? this.staged.state.deref() : undefined;
    const state = known ?? this.state.fork(this, changes, copyAdmission(this));
    this.staged = { changes, state: new WeakRef(state) };
    return state;
  }

  /** As `committedState`, but no later turn changes it. The first use after a change costs the whole size. */
  get frozenState(): TrackedState {
    const { committedState } = this;
    if (committedState !== this.state) return committedState;
    const { revision } = this.state;
    const known = this.frozen?.revision === revision ? this.frozen.state.deref() : undefined;
    const state = known ?? this.state.fork(this, null, copyAdmission(this));
    this.frozen = { revision, state: new WeakRef(state) };
    return state;
  }

  /** The read to which the running code belongs, if it runs beside the turns. */
  get read(): Read | undefined {
    return this.type?.readers && currentRead(this);
  }

  guard(): void {
    if (this.rewriting) return;
    try {
      this.currentTurn('Its state cannot change');
    } catch (error) {
      // A library that an effect calls may swallow the error, as it would one of a callback.
      if (this.turn && isOutsideTurns()) {
        this.warnOnce(
          'effect',
          `Agent "${this.name}" tried to change its state inside an effect, which was refused. Return the data from the effect, and store it in the handler.`,
        );
      }
      throw error;
    }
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
        `${refusal} there, since that would not be replicated. Await the work in the handler, or use ctx.after. An effect returns its data, and streams with the "emit" in its argument.`,
    );
  }

  apply(entry: Entry): void {
    const changes = changesOf(entry);
    if (changes) {
      this.state.apply(changes);
      this.retireInstance();
    }
    this.ledger.apply(entry);
  }

  /** Brings the state to the code's version, and returns the entry for that. A throw changes nothing. */
  migration(): Entry {
    void this.instance;
    const { state } = this;
    const { version, fields: declared } = this.type!;
    const fields = [...new Set([...(this.ledger.fields ?? []), ...declared!])];
    const stages = this.ledger.record?.stage?.changes;
    if (!stages) return [Op.Migrate, this.migrate() ?? null, version, null, fields];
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
    return [Op.Migrate, changes, version, scratch.prepare() ?? new Uint8Array(0), fields];
  }

  private migrate(): Uint8Array | undefined {
    return this.rewrite(() => {
      const { root } = this.state;
      const { version } = this.ledger;
      if (this.type!.version <= version) return this.withNewFields(root);
      const migrated = this.instance.migrate(root, version);
      if (migrated instanceof Promise) {
        migrated.catch(() => {});
        throw new DarxError('MIGRATION_FAILED', 'migrate must be synchronous');
      }
      return this.withNewFields(migrated === undefined ? this.state.root : migrated);
    });
  }

  /** Gives each field that is new to the class its initial value. */
  private withNewFields(state: unknown): unknown {
    const type = this.type!;
    const known = this.ledger.fields;
    const isNew = (field: string) => !known?.includes(field) && !Object.hasOwn(state ?? {}, field);
    const missing = type.fields!.filter(isNew);
    if (missing.length === 0) return state;
    if (state === undefined && !known?.length) return this.construct().state;
    if (!hasFields(state)) return state;
    if (!known) {
      this.warnOnce(
        'fields',
        `The state of agent "${this.name}" lacks ${missing.join(', ')}. An older darx stored it, so the agent may have deleted that. If it is new, raise ${type.name}.version and set it in migrate.`,
      );
      return state;
    }
    const initial = this.construct().state as Record<string, unknown>;
    const target = Object.isExtensible(state) ? state : { ...state };
    for (const field of fieldsOf(initial)) {
      if (missing.includes(field)) setField(target, field, initial[field]);
    }
    return target;
  }

  notify(role: ReplicantRole): void {
    if (!this.type?.hooks.has('onRoleChange') || role === this.role) return;
    // The instance that has led is the one with something to close.
    const { shell, role: former } = this;
    this.role = undefined;
    this.tell(former === 'leader' ? shell : undefined, role);
    this.role = role;
  }

  private tell(shell: Bound | undefined, role: ReplicantRole): void {
    const report = (error: unknown): void => {
      this.services.env.log.error(`onRoleChange of "${this.name}" threw: ${messageOf(error)}`);
    };
    try {
      Promise.resolve((shell ?? this.instance).onRoleChange(role)).catch(report);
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

  private warnOnce(subject: string, text: string): void {
    if (this.type?.isFirst(subject)) this.services.env.log.warn(text);
  }

  private construct(): Bound {
    return new this.type!.Class() as Bound;
  }

  private bind(shell: Bound): Bound {
    const type = this.type!;
    if (!('state' in shell) && Object.values(shell).some((value) => typeof value !== 'function')) {
      this.warnOnce(
        'state',
        `${type.name} has fields but no state, and only state is replicated. Move what must last into state, or declare state = {}.`,
      );
    }
    type.fields ??= fieldsOf(shell.state);
    type.functionFields ??= Object.entries(Object.getOwnPropertyDescriptors(shell))
      .filter(([, { value }]) => typeof value === 'function')
      .map(([field]) => field);
    this.initial = new InitialState(shell.state);
    this.originals = undefined;
    this.stale = false;
    Object.defineProperty(shell, CONTEXT, { value: new AgentContext(this) });
    return (this.shell = Object.defineProperty(shell, 'state', STATE));
  }
}

function fieldsOf(state: unknown): string[] {
  return hasFields(state) ? Object.keys(state) : [];
}
