/**
 * A history is linearizable if its operations can be put in one order that the model accepts and
 * that keeps any two which did not overlap as they were. The search builds such orders step by step
 * and never visits the same position (operations placed, state reached) twice.
 *
 * An operation of unknown outcome may be placed at any time after its start, or never, so each one
 * doubles the positions. Three rules hold that down: a position is skipped if it was already
 * reached with only some of the same unknown operations; unknown operations with equal inputs are
 * placed in the order of their starts; and orders that need few in a row are tried first.
 */
import { inspect } from 'node:util';
import { serialize } from 'node:v8';

/** How a single, unreplicated object would behave. States and inputs are plain data. */
export interface Model<State, Input, Output> {
  init(): State;
  /**
   * Whether `input` may give `output` in `state`, and the state afterwards. It must not change
   * `state`. For an operation of unknown outcome `output` is undefined: accept it if the operation
   * could have run.
   */
  step(state: State, input: Input, output: Output | undefined): readonly [boolean, State];
  /** Operations with different keys are independent, and each key starts from `init()`. */
  keyOf?(input: Input): string | number;
}

/** One call, as its caller saw it. */
export interface Operation<Input = unknown, Output = unknown> {
  input: Input;
  output?: Output;
  start: number;
  /** Absent if the outcome is unknown: it may take effect at any later time, or never. */
  end?: number;
}

/** What `checkLinearizable` found. */
export interface Linearizability<Input = unknown, Output = unknown> {
  /** True only if an order was found. */
  ok: boolean;
  verdict: 'linearizable' | 'not-linearizable' | 'undecided';
  /** The verdict in words, fit for an assertion's message. */
  explanation: string;
  /** The operations of which none can follow the longest legal order. */
  unordered: Operation<Input, Output>[];
}

interface Position<State> {
  state: State;
  /** All known operations before this one are placed; bit i of `beyond` stands for `first + i`. */
  first: number;
  beyond: bigint;
  placed: number;
  /** One bit for each unknown operation that is placed, and how many came last in a row. */
  guessed: bigint;
  guessesInRow: number;
  last?: { operation: Operation; from: Position<State> };
}

type Visits = Map<unknown, bigint[]>;

/** One more guess in a row is tried only after going back this many known operations. */
const GUESS_COST = 8;

/**
 * Decides whether a history could have come from the model. Past `budgetMs` of real time (10 s by
 * default) the verdict is `'undecided'`, and `ok` is false.
 *
 * @example
 * ```ts
 * const counter: Model<number, number, number> = {
 *   init: () => 0,
 *   step: (count, amount, reply) => [reply === undefined || reply === count + amount, count + amount],
 * };
 * const { ok, explanation } = checkLinearizable(counter, history.operations);
 * ```
 */
export function checkLinearizable<State, Input, Output>(
  model: Model<State, Input, Output>,
  operations: Iterable<Operation<Input, Output>>,
  { budgetMs = 10_000 }: { budgetMs?: number } = {},
): Linearizability<Input, Output> {
  const deadline = performance.now() + budgetMs;
  const byKey = new Map<unknown, Operation<Input, Output>[]>();
  for (const operation of operations) {
    if (!(operation.start <= (operation.end ?? Infinity))) {
      throw new RangeError(`An operation must start before it ends: ${describe(operation)}.`);
    }
    const key = model.keyOf?.(operation.input);
    if (!byKey.get(key)?.push(operation)) byKey.set(key, [operation]);
  }
  for (const [key, part] of byKey) {
    const result = new Search(model, part).run(deadline);
    if (result.ok) continue;
    const prefix = key === undefined ? '' : `Key ${show(key)}: `;
    return { ...result, explanation: prefix + result.explanation };
  }
  return linearizable();
}

class Search<State, Input, Output> {
  private readonly known: Operation<Input, Output>[];
  /** `twin` is the bit of the latest earlier one with the same input. */
  private readonly unknown: { operation: Operation<Input, Output>; bit: bigint; twin: bigint }[];
  /** By the known operations placed and then by state: the sets of guesses that have led there. */
  private readonly visited = new Map<string, Visits>();
  /** Positions to go on from, by cost. */
  private readonly pending: Position<State>[][] = [];
  private cheapest = Infinity;
  private furthest: Position<State>;

  constructor(
    private readonly model: Model<State, Input, Output>,
    operations: Operation<Input, Output>[],
  ) {
    const sorted = operations.toSorted((a, b) => a.start - b.start);
    this.known = sorted.filter(({ end }) => end !== undefined);
    const latest = new Map<unknown, bigint>();
    this.unknown = sorted
      .filter(({ end }) => end === undefined)
      .map((operation, i) => {
        const [input, bit] = [fingerprint(operation.input), 1n << BigInt(i)];
        const twin = latest.get(input) ?? 0n;
        latest.set(input, bit);
        return { operation, bit, twin };
      });
    const state = model.init();
    this.furthest = { state, first: 0, beyond: 0n, placed: 0, guessed: 0n, guessesInRow: 0 };
    this.isNew(this.visitsAt(0, 0n), state, 0n);
    this.reach(this.furthest);
  }

  run(deadline: number): Linearizability<Input, Output> {
    while (this.furthest.placed < this.known.length) {
      if (this.cheapest >= this.pending.length) return this.refute();
      const position = this.pending[this.cheapest]?.pop();
      if (!position) this.cheapest++;
      else if (performance.now() < deadline) this.expand(position);
      else {
        const explanation = `Undecided: time ran out with ${this.furthest.placed} of ${this.known.length} operations in order. Raise budgetMs, or split the history by key.`;
        return { ok: false, verdict: 'undecided', explanation, unordered: [] };
      }
    }
    return linearizable();
  }

  /** The known operations that may come next, and the time by which one of them has ended. */
  private candidates({ first, beyond }: Position<State>): { next: number[]; horizon: number } {
    const next = [];
    let horizon = Infinity;
    for (let i = first; i < this.known.length && this.known[i]!.start <= horizon; i++) {
      if ((beyond >> BigInt(i - first)) & 1n) continue;
      next.push(i);
      horizon = Math.min(horizon, this.known[i]!.end!);
    }
    return { next, horizon };
  }

  private expand(from: Position<State>): void {
    const { next, horizon } = this.candidates(from);
    for (const i of next.reverse()) {
      const operation = this.known[i]!;
      const [legal, state] = this.model.step(from.state, operation.input, operation.output);
      if (!legal) continue;
      let { first } = from;
      let beyond = from.beyond | (1n << BigInt(i - first));
      for (; beyond & 1n; beyond >>= 1n) first++;
      if (!this.isNew(this.visitsAt(first, beyond), state, from.guessed)) continue;
      const [placed, last] = [from.placed + 1, { operation, from }];
      this.reach({ ...from, state, first, beyond, placed, guessesInRow: 0, last });
    }
    const visits = this.visitsAt(from.first, from.beyond);
    for (const { operation, bit, twin } of this.unknown) {
      if (operation.start > horizon) break;
      if ((from.guessed & (bit | twin)) !== twin) continue;
      const [legal, state] = this.model.step(from.state, operation.input, undefined);
      const guessed = from.guessed | bit;
      if (!legal || !this.isNew(visits, state, guessed)) continue;
      const guessesInRow = from.guessesInRow + 1;
      this.reach({ ...from, state, guessed, guessesInRow, last: { operation, from } });
    }
  }

  private visitsAt(first: number, beyond: bigint): Visits {
    const key = `${first} ${beyond.toString(32)}`;
    return this.visited.get(key) ?? this.visited.set(key, new Map()).get(key)!;
  }

  /** Notes the visit, unless an earlier one came with only some of these guesses. */
  private isNew(visits: Visits, state: State, guessed: bigint): boolean {
    const key = fingerprint(state);
    const ways = visits.get(key);
    if (ways?.some((way) => (way & guessed) === way)) return false;
    if (!ways?.push(guessed)) visits.set(key, [guessed]);
    return true;
  }

  private reach(position: Position<State>): void {
    const { placed, guessesInRow } = position;
    if (placed > this.furthest.placed) this.furthest = position;
    const cost = this.known.length - placed + guessesInRow * GUESS_COST;
    (this.pending[cost] ??= []).push(position);
    this.cheapest = Math.min(this.cheapest, cost);
  }

  private refute(): Linearizability<Input, Output> {
    const { furthest, known } = this;
    const unordered = this.candidates(furthest).next.map((i) => known[i]!);
    const tail = [];
    for (let { last } = furthest; last && tail.length < 5; { last } = last.from) {
      tail.unshift(last.operation);
    }
    const explanation = [
      `Not linearizable. The longest legal order holds ${furthest.placed} of ${known.length} finished operations${tail.length > 0 ? ', and ends with:' : '.'}`,
      ...tail.map((operation) => `  ${describe(operation)}`),
      `In the state ${show(furthest.state)}, none of these can come next:`,
      ...unordered.map((operation) => `  ${describe(operation)}`),
    ].join('\n');
    return { ok: false, verdict: 'not-linearizable', explanation, unordered };
  }
}

function linearizable(): Linearizability<never, never> {
  return { ok: true, verdict: 'linearizable', explanation: 'Linearizable.', unordered: [] };
}

/** Values with the same fingerprint are equal. */
function fingerprint(value: unknown): unknown {
  if (typeof value === 'object' && value !== null) return serialize(value).toString('latin1');
  return typeof value === 'string' ? `"${value}` : value;
}

function show(value: unknown): string {
  return inspect(value, { breakLength: Infinity, depth: 4, maxArrayLength: 20 });
}

function describe({ input, output, start, end }: Operation): string {
  const outcome = end === undefined ? 'unknown' : show(output);
  return `[${start}, ${end ?? '…'}] ${show(input)} -> ${outcome}`;
}
