/** Timers fire as often as they were asked to, and never early or after they were cancelled. */
import assert from 'node:assert/strict';
import { TaskShell } from 'darx';
import { reach } from './casting.js';
import { allowedRuns, fateOf, type Fate, type Scene, type Stage } from './stage.js';

interface Setting {
  timer: string;
  dueAt: number;
  wanted: number;
  rings: number;
  early: boolean;
}

export class Alarm extends TaskShell {
  static override type = 'Alarm';
  state = { settings: new Map<string, Setting>() };

  set(token: string, ms: number, wanted: number): void {
    const timer = this.ctx[wanted === 1 ? 'after' : 'every'](ms, 'ring', token);
    const dueAt = this.ctx.now() + ms;
    this.state.settings.set(token, { timer, dueAt, wanted, rings: 0, early: false });
  }

  unset(token: string): void {
    const setting = this.state.settings.get(token);
    if (setting && this.ctx.cancel(setting.timer)) setting.wanted = setting.rings;
  }

  ring(token: string): void {
    const setting = this.state.settings.get(token)!;
    setting.early ||= this.ctx.now() < setting.dueAt;
    if (++setting.rings === setting.wanted) this.ctx.cancel(setting.timer);
  }
}

export async function alarmsScene(stage: Stage): Promise<Scene> {
  const { cluster, dice } = stage;
  const alarm = await stage.hire(Alarm, 'alarm');
  const fates = new Map<string, Fate>();
  return {
    agents: [alarm.name],
    play() {
      stage.repeat(600, async () => {
        const task = reach<Alarm>(stage.anyClient(), alarm.name);
        const token = stage.token();
        fates.set(token, await fateOf(task.call.set(token, dice.span(1, 1000), dice.pick([1, 3]))));
        if (dice.chance(0.3)) await fateOf(task.call.unset(dice.pick([...fates.keys()].slice(-3))));
      });
    },
    async verify() {
      // From outside, since a request would wake a sleeper whose timer has been lost.
      const haveRung = async (): Promise<boolean> =>
        Object.values(await cluster.statesOf<Alarm['state']>(alarm)).some(({ settings }) =>
          [...settings.values()].every(({ rings, wanted }) => rings >= wanted),
        );
      if ([...fates.values()].some(({ kind }) => kind === 'done'))
        await cluster.until(haveRung).catch(() => assert.fail('an alarm does not ring'));
      else await alarm.readState();
      await cluster.until(async () => {
        const { timers, mailbox } = await alarm.status();
        return timers === 0 && mailbox === 0;
      });
      await cluster.settled({ tasks: [alarm] });
      const { settings } = await alarm.readState();
      // A clock that is set back between a timer's firing and its turn makes it look early.
      const { skewed } = stage;
      for (const [token, fate] of fates) {
        const setting = settings.get(token);
        assert.ok(allowedRuns(fate).includes(setting ? 1 : 0), `alarm ${token} was ${fate.kind}`);
        if (!setting) continue;
        const { rings, wanted, early } = setting;
        assert.equal(rings, wanted, `alarm ${token} rang ${rings} times, not ${wanted}`);
        assert.ok(!early || skewed, `alarm ${token} rang early`);
      }
    },
  };
}
