import { messageOf } from '../../base/assert.js';
import type { ReplicantReport } from '../peer-protocol.js';
import type { Replicant } from './replicant.js';
import type { GroupServices } from '../group-services.js';
import { subclassesIn } from '../view/view.js';

/** Whether this server, with its code and its disk, can lead a replicant. */
export class Eligibility {
  /** Why the code failed to take the state on. */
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
    const { agent, type } = this.replicant;
    if (!agent) return 'it has no whole copy';
    if (this.services.placement.hasHungDisk(this.services.id)) return 'its disk hangs';
    if (!agent.type) return `it has no code for ${type}`;
    const view = this.services.views.get(agent.name);
    const subclasses = view ? subclassesIn(view.goal, view.members) : [];
    const lacking = subclasses.find((name) => !this.services.strategies.has(name));
    if (lacking) return `it has no code for the strategy ${lacking}`;
    const [code, state] = [agent.type.version, agent.ledger.version];
    if (code < state)
      return `its code for ${type} is version ${code}, and the state is version ${state}`;
    return this.failure;
  }

  /** Has the code take the state on. Returns nothing if it cannot, or else any changes of a migration. */
  takeOn(): { migration?: Uint8Array | null } | undefined {
    const { services, replicant } = this;
    if (this.unfit) return undefined;
    const agent = replicant.agent!;
    try {
      void agent.instance;
      return agent.type!.version > agent.ledger.version
        ? { migration: agent.migrate() ?? null }
        : {};
    } catch (error) {
      this.failure = `its code for ${replicant.type} failed on the state: ${messageOf(error)}`;
      services.env.log.error(
        `Server ${services.id} cannot lead agent "${replicant.name}": ${this.failure}`,
      );
      return undefined;
    }
  }
}
