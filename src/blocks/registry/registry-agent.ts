import { checkEncoded, checkKey } from '../common/checks.js';
import {
  emptyGroup,
  GroupAgent,
  type GroupEvent,
  type MemberReceipt,
} from '../common/group-agent.js';
import { applyToRegistry, type RegistryChange, type RegistryState } from './registry-state.js';
import type { Address } from '../common/view.js';

/** Orders the writes to a `DistributedReplicantManager`. */
export class RegistryAgent extends GroupAgent<RegistryChange> {
  static override type = 'darx.registry';

  override state: RegistryState = { ...emptyGroup(), services: new Map() };

  add(node: Address, key: string, value: Uint8Array): MemberReceipt {
    checkKey(key);
    checkEncoded(value);
    const member = this._hear(node);
    if (member) this._publish({ kind: 'add', key, node, value });
    return { serial: this.state.serial, member };
  }

  remove(node: Address, key: string): MemberReceipt {
    const member = this._hear(node);
    if (this.state.services.get(key)?.replicants.has(node)) {
      this._publish({ kind: 'remove', key, node });
    }
    return { serial: this.state.serial, member };
  }

  protected override _apply(event: RegistryChange | GroupEvent): void {
    applyToRegistry(this.state, event);
  }
}
