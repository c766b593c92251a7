/** One long effect. It stops on a leader that is cut off, and its message outlives any handovers. */
import assert from 'node:assert/strict';
import { TaskShell } from 'darx';
import { fateOf, type Scene, type Stage } from '../stage.js';
import type { Oracle } from './oracle.js';

const ABORT_MS = 20_000;

/** The work of the current run's pump. */
let work: (signal: AbortSignal) => Promise<void>;

export class Pump extends TaskShell {
  static override type = 'Pump';
  state = { done: 0 };

  async pump(): Promise<void> {
    await this.ctx.effect('pump', ({ signal }) => work(signal));
    this.state.done++;
  }
}

export interface PumpScene extends Scene {
  /** Resolves once the effect no longer runs on a server that has just been cut off. */
  stopsOn(server: string): Promise<void>;
  /** Crashes its leader once, and then hands it over again and again. */
  rollOver(): Promise<void>;
  finish(): void;
}

export async function pumpScene(stage: Stage, oracle: Oracle): Promise<PumpScene> {
  const { cluster, dice } = stage;
  const strategy = dice.pick(['passive', 'active', 'quorum'] as const);
  const pump = await stage.hire(Pump, 'pump', { strategy });
  let finish!: () => void;
  const finished = new Promise<void>((resolve) => (finish = resolve));
  const runs: AbortSignal[] = [];
  work = (signal) => (runs.push(signal), finished);
  const call = fateOf(pump.call.pump());
  await cluster.until(() => runs.length);
  return {
    agents: [pump.name],
    play() {},
    finish,
    async stopsOn(server) {
      const { leader, members, epoch } = oracle.viewOf(pump.name)!;
      // After a takeover there is no telling which run is whose.
      if (leader !== server || epoch > 1) return;
      // A leader without which no other can take over has no rival, and may work on.
      if (members.length < (strategy === 'quorum' ? 3 : 2)) return;
      const aborted = () => runs[0]!.aborted || cluster.stateOf(server) !== 'running';
      await cluster.until(aborted, { timeoutMs: ABORT_MS }).catch(() => {
        assert.fail(`the effect of "pump" runs on at ${server}, which is cut off`);
      });
    },
    async rollOver() {
      await cluster.restart(await cluster.crashLeaderOf(pump));
      for (let times = 4; times > 0; times--) {
        await cluster.sleep(1500);
        const leader = await cluster.leaderOf(pump);
        await cluster.stopServer(leader);
        await cluster.restart(leader);
      }
    },
    async verify() {
      await call;
      assert.equal((await pump.readState()).done, 1, 'the pump did not finish once');
    },
  };
}
