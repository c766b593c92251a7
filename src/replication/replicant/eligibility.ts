import { keyedOptionsOf } from '../../agent/api/keyed-options.js';
import { Shard } from '../../agent/shard/shard.js';
import type { LogEntry } from '../../agent/state-machine.js';
import { messageOf } from '../../base/assert.js';
import type { ReplicantReport } from '../peer-protocol.js';
import type { Replicant } from './replicant.js';
import type { GroupServices } from '../group-services.js';
import { subclassesIn } from '../view/view.js';

/** `migration` is the entry for changes that have been made to the state already. */
export type Preparation = { kind: 'unfit' } | { kind: 'ready'; migration: LogEntry | undefined };

/** Whether this server, with its code and its disk, can lead a replicant. */
export class Eligibility {
  /** What the class's constructor or `migrate` threw. */
  private failure: string | undefined;

  constructor(
    private readonly services: GroupServices,
    private readonly replicant: Replicant,
  ) {}

  get holding(): ReplicantReport {
    const { rid, position = null, promised, type } = this.replicant;
    const code = this.services.types.get(type)?.version ?? 0;
    return { rid, position, promised, code, unfit: this.unfit ?? null, failed: !!this.failure };
  }

  /** Why this server cannot lead the agent, if it cannot. */
  get unfit(): string | undefined {
    const { machine, type } = this.replicant;
    if (!machine) return 'it has no whole copy';
    if (this.services.placement.hasHungDisk(this.services.id)) return 'its disk hangs';
    if (!machine.type) return `it has no code for ${type}`;
    const view = this.services.views.get(machine.name);
    const subclasses = view ? subclassesIn(view.goal, view.members) : [];
    const lacking = subclasses.find((name) => !this.services.strategies.has(name));
    if (lacking) return `it has no code for the strategy ${lacking}`;
    const [code, state] = [machine.type.version, machine.ledger.version];
    if (code < state)
      return `its code for ${type} is version ${code}, and the state is version ${state}`;
    return this.failure;
  }

  /** Makes an instance of the agent's class, and migrates the state if the code is newer. */
  prepare(): Preparation {
    const { services, replicant } = this;
    if (this.unfit) return { kind: 'unfit' };
    const machine = replicant.whole;
    try {
      if (machine.type && (machine instanceof Shard || machine.ledger.life))
        keyedOptionsOf(machine.type);
      if (machine instanceof Shard) return { kind: 'ready', migration: machine.migration() };
      void machine.instance;
      if (!machine.needsMigration) return { kind: 'ready', migration: undefined };
      return { kind: 'ready', migration: machine.migration() };
    } catch (error) {
      this.failure = `its code for ${replicant.type} failed on the state: ${messageOf(error)}`;
      services.env.log.error(
        `Server ${services.id} cannot lead agent "${replicant.name}": ${this.failure}`,
      );
      return { kind: 'unfit' };
    }
  }
}
