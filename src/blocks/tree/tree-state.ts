// The tree, as its agent and every member hold it. Nodes lie flat in one map by path, so a write
// costs the depth of its path and not the size of the tree.
import { check, checkKey, show } from '../common/checks.js';
import type { GroupEvent, GroupState } from '../common/group-agent.js';

export const ROOT = '/';

export interface TreeNode {
  data: Map<string, Uint8Array>;
  children: Set<string>;
}

export interface TreeState extends GroupState {
  nodes: Map<string, TreeNode>;
}

export type TreeChange =
  | { kind: 'put'; path: string; entries: [string, Uint8Array][]; replace: boolean }
  | { kind: 'remove-key'; path: string; key: string }
  | { kind: 'remove-node'; path: string };

export type TreeNotice = [what: 'nodeAdded' | 'nodeModified' | 'nodeRemoved', path: string];

export function emptyNode(): TreeNode {
  return { data: new Map(), children: new Set() };
}

export function checkPath(path: unknown): asserts path is string {
  checkKey(path, 'path');
  check(
    path === ROOT || (path.startsWith('/') && !/\/\.{0,2}(\/|$)/.test(path)),
    () =>
      `Cannot use ${show(path)} as a path. Write it as "/a/b": a slash before each name, and no name empty, "." or "..".`,
  );
}

function split(path: string): [parent: string, name: string] {
  const slash = path.lastIndexOf('/');
  return [path.slice(0, slash) || ROOT, path.slice(slash + 1)];
}

/** The paths of a subtree, each parent before its children. */
export function* walk(nodes: TreeState['nodes'], path: string): Generator<string> {
  const stack = nodes.has(path) ? [path] : [];
  for (let next = stack.pop(); next !== undefined; next = stack.pop()) {
    yield next;
    const prefix = next === ROOT ? ROOT : `${next}/`;
    for (const name of [...nodes.get(next)!.children].reverse()) stack.push(prefix + name);
  }
}

function create(nodes: TreeState['nodes'], path: string, notices: TreeNotice[]): TreeNode {
  if (!nodes.has(path)) {
    const [parent, name] = split(path);
    create(nodes, parent, notices).children.add(name);
    nodes.set(path, emptyNode());
    notices.push(['nodeAdded', path]);
  }
  return nodes.get(path)!;
}

function removeNode(nodes: TreeState['nodes'], top: string): TreeNotice[] {
  const notices: TreeNotice[] = [];
  for (const path of [...walk(nodes, top)].reverse()) {
    if (path === ROOT) {
      if (nodes.get(ROOT)!.data.size > 0) notices.push(['nodeModified', ROOT]);
      nodes.set(ROOT, emptyNode());
    } else {
      nodes.delete(path);
      notices.push(['nodeRemoved', path]);
    }
  }
  const [parent, name] = split(top);
  nodes.get(parent)!.children.delete(name);
  return notices;
}

export function applyToTree({ nodes }: TreeState, event: TreeChange | GroupEvent): TreeNotice[] {
  switch (event.kind) {
    case 'put': {
      const notices: TreeNotice[] = [];
      const { data } = create(nodes, event.path, notices);
      if (event.replace) data.clear();
      for (const [key, value] of event.entries) data.set(key, value);
      return notices.length > 0 ? notices : [['nodeModified', event.path]];
    }
    case 'remove-key':
      nodes.get(event.path)!.data.delete(event.key);
      return [['nodeModified', event.path]];
    case 'remove-node':
      return removeNode(nodes, event.path);
    default:
      return [];
  }
}

function sameData(a: TreeNode, b: TreeNode): boolean {
  if (a.data.size !== b.data.size) return false;
  return [...a.data].every(([key, value]) => {
    const other = b.data.get(key);
    return other !== undefined && Buffer.compare(value, other) === 0;
  });
}

/** The notices that lead from one tree to the other, for a member that missed the changes. */
export function diffTrees({ nodes: before }: TreeState, { nodes: after }: TreeState): TreeNotice[] {
  const notices: TreeNotice[] = [];
  for (const path of [...walk(before, ROOT)].reverse()) {
    if (!after.has(path)) notices.push(['nodeRemoved', path]);
  }
  for (const path of walk(after, ROOT)) {
    const old = before.get(path);
    if (!old) notices.push(['nodeAdded', path]);
    else if (!sameData(old, after.get(path)!)) notices.push(['nodeModified', path]);
  }
  return notices;
}
