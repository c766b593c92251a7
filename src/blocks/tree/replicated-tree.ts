import { inspect } from 'node:util';
import { decodeValue, type DarxClient } from '../../api.js';
import { Block } from '../local-copy/block.js';
import {
  check,
  checkCount,
  checkKey,
  checkOptions,
  checkSize,
  encode,
  show,
} from '../common/checks.js';
import { Listeners } from '../common/listeners.js';
import { openGroup, type Group } from '../common/membership.js';
import type { BlockOptions } from '../common/options.js';
import { Replica } from '../local-copy/local-copy.js';
import { TreeAgent } from './tree-agent.js';
import {
  applyToTree,
  checkPath,
  diffTrees,
  ROOT,
  walk,
  type TreeChange,
  type TreeNode,
  type TreeNotice,
  type TreeState,
} from './tree-state.js';
import type { View } from '../common/view.js';

/**
 * Hears of changes, in the same order on every member, each when the copy has just made it. Its
 * methods are not awaited.
 */
export interface TreeListener {
  /** Parents come before their children. */
  nodeAdded?(path: string): unknown;
  nodeModified?(path: string): unknown;
  /** For each node of a removed subtree, children before their parents. */
  nodeRemoved?(path: string): unknown;
  viewChanged?(view: View): unknown;
}

/** A node's keys and values. */
export type NodeData<Value> = ReadonlyMap<string, Value> | Readonly<Record<string, Value>>;

/**
 * A tree of nodes, each with keys and values, that every member holds a copy of. Paths look like
 * `/a/b`, and the root `/` always exists; any other path is refused with INVALID_ARGUMENT. Each read
 * returns a fresh copy of the value.
 *
 * @example
 * ```ts
 * const tree = await ReplicatedTree.open(darx, 'config');
 * await tree.put('/db/main', 'port', 5432);
 * tree.get('/db/main', 'port'); // 5432
 * ```
 */
export class ReplicatedTree<Value = unknown> extends Block {
  /** @internal */
  protected readonly replica: Replica<TreeState, TreeChange>;
  private readonly listeners: Listeners<TreeListener>;

  /** Joins the tree of this name, which is created if need be, and loads it. */
  static async open<Value = unknown>(
    darx: DarxClient,
    name: string,
    options: BlockOptions = {},
  ): Promise<ReplicatedTree<Value>> {
    const tree = new ReplicatedTree<Value>(await openGroup(darx, TreeAgent, name, options));
    await tree.replica.open();
    return tree;
  }

  private constructor(private readonly group: Group<TreeAgent>) {
    super();
    this.listeners = new Listeners(group.report);
    this.replica = new Replica(group, {
      apply: (state, event) => this.tell(applyToTree(state, event)),
      reloaded: (before, after) => this.tell(diffTrees(before, after)),
      viewChanged: (view) => this.listeners.each((one) => one.viewChanged?.(view)),
      closed: () => this.listeners.clear(),
    });
  }

  /** Creates a node and its parents. `data` replaces all that the node held; without it, that stays. */
  put(path: string, data?: NodeData<Value>): Promise<void>;
  /** Sets one key, and creates the node and its parents if need be. */
  put(path: string, key: string, value: Value): Promise<void>;
  async put(path: string, ...args: [NodeData<Value>?] | [string, Value]): Promise<void> {
    this.replica.assertOpen();
    checkPath(path);
    const given = args.length === 2 ? [args] : entriesOf(args[0]);
    checkCount(given.length, 'keys');
    let bytes = 0;
    const entries = given.map(([key, value]): [string, Uint8Array] => {
      checkKey(key);
      const encoded = encode(value, `key ${show(key)} of ${path} in the ${this.group.label}`);
      bytes += Buffer.byteLength(key) + encoded.length;
      return [key, encoded];
    });
    checkSize(bytes, `the data of ${path} in the ${this.group.label}`);
    const replace = args.length < 2 && args[0] !== undefined;
    await this.replica.shown(this.group.task.call.put(this.address, path, entries, replace));
  }

  /** Removes a node with all below it, and resolves with whether it existed. The root is emptied. */
  remove(path: string): Promise<boolean>;
  /** Removes one key, and resolves with whether it existed. */
  remove(path: string, key: string): Promise<boolean>;
  async remove(path: string, ...keys: [] | [string]): Promise<boolean> {
    this.replica.assertOpen();
    checkPath(path);
    const { call } = this.group.task;
    // A key that is undefined by mistake must not take the whole subtree with it.
    if (keys.length === 1) checkKey(keys[0]);
    const write =
      keys.length === 1
        ? call.removeKey(this.address, path, keys[0])
        : call.removeNode(this.address, path);
    return (await this.replica.shown(write)).found;
  }

  /** Whether there is such a node. */
  exists(path: string): boolean {
    return this.node(path) !== undefined;
  }

  /** All of a node's keys and values. */
  get(path: string): Map<string, Value> | undefined;
  /** One value. */
  get(path: string, key: string): Value | undefined;
  get(path: string, ...keys: [] | [string]): Map<string, Value> | Value | undefined {
    const data = this.node(path)?.data;
    if (keys.length === 0) {
      return (
        data && new Map(Array.from(data, ([key, bytes]) => [key, decodeValue(bytes) as Value]))
      );
    }
    checkKey(keys[0]);
    const bytes = data?.get(keys[0]);
    return bytes && (decodeValue(bytes) as Value);
  }

  /** A node's keys, oldest first. */
  keys(path: string): string[] | undefined {
    const node = this.node(path);
    return node && [...node.data.keys()];
  }

  /** The names of a node's children, oldest first. */
  children(path: string): string[] | undefined {
    const node = this.node(path);
    return node && [...node.children];
  }

  /** A subtree as text, a node to a line, with its data. */
  print(path: string = ROOT): string | undefined {
    if (!this.exists(path)) return undefined;
    const depthOf = (of: string): number => (of === ROOT ? 0 : of.split('/').length - 1);
    return Array.from(walk(this.replica.state.nodes, path), (each) => {
      const data = Object.fromEntries(this.get(each)!);
      const shown = inspect(data, { depth: null, breakLength: Infinity, compact: true });
      const indent = '  '.repeat(depthOf(each) - depthOf(path));
      return indent + (shown === '{}' ? each : `${each} ${shown}`);
    }).join('\n');
  }

  /** The same as `sync()`, under its JGroups name. */
  fetchState(): Promise<void> {
    return this.sync();
  }

  /**
   * Tells the listener at once of every node below the root, unless `replay` is false, and then of
   * each change. A member that fell far behind is told only the difference.
   *
   * @returns a function that removes the listener
   */
  addListener(listener: TreeListener, options: { replay?: boolean } = {}): () => void {
    const { nodes } = this.replica.state;
    checkOptions(options, ['replay']);
    const remove = this.listeners.add(listener);
    if (options.replay ?? true) {
      const paths = [...walk(nodes, ROOT)].slice(1);
      this.listeners.tell(paths, (one, path) => one.nodeAdded?.(path), [listener]);
    }
    return remove;
  }

  /** It is told nothing from now on. */
  removeListener(listener: TreeListener): void {
    this.listeners.delete(listener);
  }

  private node(path: string): TreeNode | undefined {
    const { nodes } = this.replica.state;
    checkPath(path);
    return nodes.get(path);
  }

  private tell(notices: TreeNotice[]): void {
    this.listeners.tell(notices, (listener, [what, path]) => listener[what]?.(path));
  }
}

function entriesOf(data: unknown = {}): [unknown, unknown][] {
  if (data instanceof Map) return [...data];
  check(
    typeof data === 'object' &&
      data !== null &&
      [Object.prototype, null].includes(Object.getPrototypeOf(data)),
    () => `Cannot put ${show(data)} as a node's data. Pass an object, a Map, or a key and a value.`,
  );
  return Object.entries(data);
}
