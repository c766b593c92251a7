/**
 * Nodes do not know where they are, which is what makes moves and aliases free. When an error needs
 * a path, a breadth-first search of the drafted state finds the shortest.
 */
import { Tag, type Kind } from '../../base/codec/format.js';
import {
  fieldStep,
  keyStep,
  kindOf,
  Refusal,
  showPath,
  valueStep,
} from '../../base/codec/replicable.js';
import type { DarxError } from '../../base/errors.js';
import { contentsOf } from './contents.js';
import type { Heap } from './heap.js';
import { MISSING, StateNode, type Slot } from './node.js';

interface Link {
  readonly parent: Slot;
  readonly step: () => string;
}

export class Survey {
  /** The error for the nearest value that cannot be replicated, if one was met. */
  refused: DarxError | undefined;
  private readonly links = new Map<Slot, Link | undefined>();

  /** Searches until it meets `goal` or, without one, a value that cannot be replicated. */
  constructor(
    private readonly heap: Heap,
    goal?: StateNode,
  ) {
    this.links.set(heap.root, undefined);
    for (const slot of this.links.keys()) {
      if (goal ? this.reaches(goal) : this.refused) break;
      try {
        this.expand(slot);
      } catch (error) {
        if (!(error instanceof Refusal)) throw error;
        this.refused ??= this.errorAt(slot, error);
      }
    }
  }

  reaches(slot: Slot): boolean {
    return this.links.has(slot);
  }

  errorAt(slot: Slot, refusal: Refusal): DarxError {
    const steps: string[] = [];
    for (let link = this.links.get(slot); link; link = this.links.get(link.parent)) {
      steps.push(link.parent === this.heap.root ? 'state' : link.step());
    }
    const start = steps.length > 0 ? steps.reverse() : ['(detached state)'];
    const path = showPath([...start, ...refusal.path]);
    return refusal.toError(`store ${path} of agent "${this.heap.owner.name}"`);
  }

  private expand(parent: Slot): void {
    const isNode = parent instanceof StateNode;
    const kind = isNode ? parent.kind : kindOf(parent);
    if (kind === Tag.date || kind === Tag.bytes) return;
    const { keys, values } = isNode ? parent.drafted() : contentsOf(parent as object, kind);
    keys.forEach((key, at) => this.meet(key, parent, () => keyStep(at)));
    values.forEach((value, at) => this.meet(value, parent, () => stepTo(kind, keys[at], at)));
  }

  private meet(value: unknown, parent: Slot, step: () => string): void {
    const isPrimitive = Object(value) !== value && typeof value !== 'symbol';
    if (isPrimitive || value === MISSING) return;
    const slot = this.heap.toSlot(value);
    if (!this.links.has(slot)) this.links.set(slot, { parent, step });
  }
}

function stepTo(kind: Kind, key: Slot, position: number): string {
  if (kind === Tag.array) return `[${position}]`;
  return kind === Tag.map ? valueStep(key) : fieldStep(key as string);
}
