import { checkEncoded, checkKey } from '../common/checks.js';
import { emptyGroup, GroupAgent, type GroupEvent, type Receipt } from '../common/group-agent.js';
import {
  applyToTree,
  checkPath,
  emptyNode,
  ROOT,
  type TreeChange,
  type TreeState,
} from './tree-state.js';
import type { Address } from '../common/view.js';

/** Orders the writes to a `ReplicatedTree`. */
export class TreeAgent extends GroupAgent<TreeChange> {
  static override type = 'darx.tree';

  override state: TreeState = { ...emptyGroup(), nodes: new Map([[ROOT, emptyNode()]]) };

  put(from: Address, path: string, entries: [string, Uint8Array][], replace: boolean): Receipt {
    this._hear(from);
    checkPath(path);
    for (const [key, value] of entries) {
      checkKey(key);
      checkEncoded(value);
    }
    return this._publish({ kind: 'put', path, entries, replace });
  }

  removeKey(from: Address, path: string, key: string): Receipt & { found: boolean } {
    this._hear(from);
    const found = this.state.nodes.get(path)?.data.has(key) ?? false;
    if (found) this._publish({ kind: 'remove-key', path, key });
    return { serial: this.state.serial, found };
  }

  removeNode(from: Address, path: string): Receipt & { found: boolean } {
    this._hear(from);
    const found = this.state.nodes.has(path);
    if (found) this._publish({ kind: 'remove-node', path });
    return { serial: this.state.serial, found };
  }

  protected override _apply(event: TreeChange | GroupEvent): void {
    applyToTree(this.state, event);
  }
}
