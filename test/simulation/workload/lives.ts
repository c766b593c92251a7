/**
 * A few keys whose agents are ended, expire, are promoted and start again. A key has one life at a
 * time, no life ends without a cause, and a message runs in one life at most.
 */
import assert from 'node:assert/strict';
import { DarxError, TaskShell } from 'darx';
import { reach } from './casting.js';
import { request } from './operator.js';
import { allowedRuns, fateOf, type Fate, type Scene, type Stage } from './stage.js';

interface Life {
  id: string;
  tokens: string[];
  heardAt: number;
  /** Whether it has ended itself. */
  retired: boolean;
}

/** Takes the last state of each life in the current run. */
let farewell: (name: string, life: Life, endedAt: number) => void;

export class Phoenix extends TaskShell {
  static override type = 'Phoenix';
  state: Life = { id: '', tokens: [], heardAt: 0, retired: false };

  note(token: string, then?: 'matter' | 'retire'): string {
    this.state.id ||= this.ctx.uuid();
    this.state.tokens.push(token);
    this.state.heardAt = this.ctx.now();
    if (then === 'matter') this.ctx.setCriticality(0.5);
    if (then === 'retire') {
      this.state.retired = true;
      this.ctx.terminate();
    }
    return this.state.id;
  }

  override async onTerminate(): Promise<void> {
    const life = { ...this.state, tokens: [...this.state.tokens] };
    const [name, now] = [this.ctx.name, this.ctx.now()];
    await this.ctx.effect('farewell', () => farewell(name, life, now));
  }
}

interface Note {
  name: string;
  token: string;
  fate: Fate<string>;
  beganAt: number;
  endedAt: number;
}

/** A message that meets the end of a life fails, and says whether that life may have handled it. */
async function fateAcrossLives<T>(message: Promise<T>): Promise<Fate<T>> {
  try {
    return await fateOf(message);
  } catch (error) {
    if (error instanceof DarxError && error.code === 'UNKNOWN_AGENT' && error.outcome)
      return { kind: error.outcome };
    throw error;
  }
}

export function livesScene(stage: Stage): Scene {
  const { cluster, dice } = stage;
  stage.key(Phoenix);
  const expireAfterMs = (Phoenix.expireAfterMs = dice.chance(0.5) ? dice.span(50, 2000) : Infinity);
  const names = ['a', 'b', 'c'].slice(0, dice.between(1, 3)).map((key) => `Phoenix/${key}`);
  const promotes = dice.chance(0.5);
  const notes: Note[] = [];
  const terminated = new Set<string>();
  const ended = new Map<string, Life & { name: string; endedAt: number }>();
  farewell = (name, life, endedAt) => {
    if (!life.id) return;
    const { tokens } = ended.get(life.id) ?? life;
    if (tokens.join() !== life.tokens.join())
      void Promise.reject(new Error(`A life of "${name}" ends twice, with two pasts.`));
    ended.set(life.id, { ...life, name, endedAt });
  };

  const act = async (): Promise<unknown> => {
    const name = dice.pick(names);
    const task = reach<Phoenix>(stage.anyClient(), name);
    if (dice.chance(0.08)) {
      terminated.add(name);
      return task.terminate().catch(unlessCutShort);
    }
    if (promotes && dice.chance(0.05)) return task.setReplicas(2).catch(unlessCutShort);
    if (promotes && dice.chance(0.05))
      return cluster.client.startTask(Phoenix, name).catch(unlessCutShort);
    const [token, beganAt] = [stage.token(), cluster.clock.monotonic()];
    const then = dice.chance(0.15) ? dice.pick(['retire', promotes && 'matter'] as const) : false;
    const fate = await fateAcrossLives(task.call.note(token, then || undefined));
    return notes.push({ name, token, fate, beganAt, endedAt: cluster.clock.monotonic() });
  };

  return {
    agents: [],
    play() {
      for (let actors = 3; actors > 0; actors--) stage.repeat(dice.span(200, 1000), act);
    },
    async verify() {
      if (expireAfterMs < Infinity) await awaitExpiry(stage, names, expireAfterMs);
      const lives: (Life & { name: string })[] = [...ended.values()];
      for (const name of names) {
        const life = await cluster.client.findTask<Phoenix>(name).readState().catch(unlessCutShort);
        if (!life?.id) continue;
        assert.ok(!ended.has(life.id), `"${name}" is back from the dead`);
        lives.push({ ...life, name });
      }
      checkNotes(notes, lives);
      for (const { name, retired, heardAt, endedAt } of ended.values()) {
        const expired = endedAt - heardAt >= expireAfterMs - (stage.skewed ? Infinity : 0);
        assert.ok(retired || terminated.has(name) || expired, `"${name}" ended for no reason`);
      }
    },
  };
}

async function unlessCutShort(error: unknown): Promise<undefined> {
  const gone = error instanceof DarxError && ['UNKNOWN_AGENT', 'CLOSED'].includes(error.code);
  if (!gone) await request(Promise.reject(error));
  return undefined;
}

/** Looks from outside, since a request would wake a sleeper whose expiry has been lost. */
async function awaitExpiry({ cluster }: Stage, names: string[], afterMs: number): Promise<void> {
  await cluster.sleep(afterMs);
  const named = (await cluster.client.listTasks()).map(({ name }) => name);
  for (const name of names.filter((one) => !named.includes(one))) {
    const gone = async () => Object.keys(await cluster.replicantsOf(name)).length === 0;
    await cluster.until(gone).catch(() => assert.fail(`"${name}" does not expire`));
  }
}

function checkNotes(notes: Note[], lives: (Life & { name: string })[]): void {
  for (const { name, token, fate } of notes) {
    const runs = lives.flatMap(({ id, tokens }) => tokens.filter((t) => t === token).map(() => id));
    const why = `"${name}" handled ${token}, which was ${fate.kind}, ${runs.length} times`;
    assert.ok(allowedRuns(fate).includes(runs.length), why);
    if (fate.kind === 'done') assert.equal(runs[0], fate.reply, `${token} moved to another life`);
  }
  const answeredBy = (id: string) =>
    notes.filter(({ fate }) => fate.kind === 'done' && fate.reply === id);
  const precedes = (one: Life, other: Life): boolean =>
    answeredBy(one.id).some(({ endedAt }) =>
      answeredBy(other.id).some(({ beganAt }) => endedAt < beganAt),
    );
  for (const one of lives) {
    for (const other of lives) {
      if (one === other || one.name !== other.name) continue;
      assert.ok(!(precedes(one, other) && precedes(other, one)), `"${one.name}" has two lives`);
    }
  }
}
