/** What is asked of darx while faults last: calls, reads, watchers, beats and starts. */
import assert from 'node:assert/strict';
import { TaskShell, type RemoteTask } from 'darx';
import { reach } from '../casting.js';
import type { Stage } from '../stage.js';
import type { Oracle } from './oracle.js';
import type { Vigil } from './vigil.js';

/** How long a beat may be silent when nothing is wrong but the clocks. */
const BEAT_MS = 10_000;

export class Beacon extends TaskShell {
  static override type = 'Beacon';
  static readers = ['count'];
  state = { count: 0, beats: 0 };

  add(): number {
    this.ctx.publish(null);
    return ++this.state.count;
  }

  count(): number {
    return this.state.count;
  }

  startBeating(): void {
    this.ctx.every(1000, '_beat');
  }

  beats(): number {
    return this.state.beats;
  }

  _beat(): void {
    this.state.beats++;
  }
}

export class Duties {
  constructor(
    private readonly stage: Stage,
    private readonly oracle: Oracle,
    private readonly vigil: Vigil,
  ) {}

  /** Starts an agent that must answer calls, and if it is `watched` reads and watchers too. */
  async serve(name: string, watched = false): Promise<void> {
    const beacon = await this.stage.launch(Beacon, name);
    const possible = (): boolean => this.oracle.canServe(name);
    let count = 0;
    const call = async (timeoutMs: number): Promise<void> => {
      const reply = await beacon.with({ timeoutMs }).call.add();
      assert.ok(reply > count, `"${name}" went back from ${count} to ${reply}`);
      count = reply;
    };
    if (watched) await this.watch(beacon, () => count);
    this.vigil.keep({ what: `a call of "${name}"`, possible, attempt: call });
  }

  async beat(name: string, onlyClocksAreWrong: boolean): Promise<void> {
    const { stage } = this;
    const beacon = await stage.launch(Beacon, name);
    await beacon.call.startBeating();
    let seen = 0;
    this.vigil.keep({
      what: `the beat of "${name}"`,
      possible: () => this.oracle.canServe(name),
      serveMs: () => (onlyClocksAreWrong ? BEAT_MS + 700 * stage.leisure : undefined),
      async attempt(timeoutMs) {
        const before = seen;
        seen = await beacon.with({ timeoutMs }).call.beats();
        return seen > before;
      },
    });
  }

  /** `patienceMs` is the client's limit `unavailableMs`. */
  start(patienceMs: number): void {
    const { stage } = this;
    let name = `novice-${stage.token()}`;
    this.vigil.keep({
      what: 'a start',
      // Each start leaves an agent that costs time for the rest of the run.
      pauseMs: 2500,
      possible: () => this.oracle.canStart(),
      endsWithinMs: patienceMs + 20_000,
      async attempt() {
        await stage.cluster.client.startTask(Beacon, name);
        name = `novice-${stage.token()}`;
      },
    });
  }

  /** A keyed agent needs only its shard to start, and no name service. */
  startByKey(nameOf: (key: string) => string): void {
    const { stage } = this;
    const home = stage.homeOf(nameOf('novice'));
    const nextName = (): string => {
      const name = nameOf(stage.token());
      return stage.homeOf(name) === home ? name : nextName();
    };
    this.vigil.keep({
      what: 'a start by key',
      pauseMs: 1500,
      possible: () => this.oracle.canServe(nameOf('novice')),
      async attempt(timeoutMs) {
        const novice = reach<Beacon>(stage.cluster.client, nextName());
        assert.equal(await novice.with({ timeoutMs }).call.add(), 1);
      },
    });
  }

  private async watch(beacon: RemoteTask<Beacon>, acknowledged: () => number): Promise<void> {
    const { name } = beacon;
    const possible = (): boolean => this.oracle.canServe(name);
    const onError = (error: unknown): void => void Promise.reject(error);
    let events = 0;
    await beacon.subscribe(() => void events++, { onError });
    const mirror = await beacon.mirror({ onError });
    this.vigil.keep({
      what: `a read of "${name}"`,
      possible,
      attempt: async (timeoutMs) => {
        const [least, task] = [acknowledged(), beacon.with({ timeoutMs })];
        const count = this.stage.dice.chance(0.5)
          ? await task.call.count()
          : (await task.readState()).count;
        assert.ok(count >= least, `a read of "${name}" gave ${count} after a call gave ${least}`);
      },
    });
    this.vigil.keep({
      what: `watching "${name}"`,
      possible,
      attempt: async () => {
        const least = acknowledged();
        await this.stage.cluster.sleep(500);
        return events >= least && mirror.state.count >= least;
      },
    });
  }
}
