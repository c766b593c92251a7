import type { StateNode } from './node.js';

const PAGE_IDS = 16_384;

/**
 * Nodes by id, in pages. One Map would double at a stroke, and take a third as much as the whole
 * state for that moment.
 */
export class NodeTable {
  private readonly first = new Map<number, StateNode>();
  private later: Map<number, Map<number, StateNode>> | undefined;

  get(id: number): StateNode | undefined {
    return (id < PAGE_IDS ? this.first : this.later?.get(pageOf(id)))?.get(id);
  }

  add(node: StateNode): void {
    const { id } = node;
    let page = id < PAGE_IDS ? this.first : this.later?.get(pageOf(id));
    if (!page) (this.later ??= new Map()).set(pageOf(id), (page = new Map()));
    page.set(id, node);
  }

  delete(id: number): void {
    const page = id < PAGE_IDS ? this.first : this.later?.get(pageOf(id));
    if (page?.delete(id) && page.size === 0) this.later?.delete(pageOf(id));
  }

  all(): StateNode[] {
    const pages = [this.first, ...(this.later?.values() ?? [])];
    const nodes = new Array<StateNode>(pages.reduce((sum, { size }) => sum + size, 0));
    let count = 0;
    for (const page of pages) for (const node of page.values()) nodes[count++] = node;
    return nodes;
  }
}

function pageOf(id: number): number {
  return Math.floor(id / PAGE_IDS);
}
