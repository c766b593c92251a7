import { expect } from 'chai';
import { TaskShell } from 'darx';
import { nextTick } from '../../../src/agent/api/cron.js';
import { failureOf } from '../../support/failure.js';
import { takeOver } from '../story.js';
import { storiesOfBoth } from './support.js';

const HOUR = 3_600_000;
const DAY = 24 * HOUR;
const minuteOf = (time) => new Date(time).toISOString().slice(5, 16);

class Reporter extends TaskShell {
  static type = 'Reporter';
  state = { timer: '', ticks: [], most: Infinity };

  plan(schedule, most = Infinity) {
    Object.assign(this.state, { most, timer: this.ctx.cron(schedule, '_report', 'daily') });
  }
  stop() {
    return this.ctx.cancel(this.state.timer);
  }
  _report(what) {
    const minute = minuteOf(this.ctx.now());
    if (minute.startsWith('01-02')) throw new Error(`no ${what} report`);
    if (this.state.ticks.push(minute) === this.state.most) this.stop();
  }
}

const story = storiesOfBoth(Reporter);
const ticksOf = async (reporter) => (await reporter.readState()).ticks;

// A simulation begins on Tuesday, 1 January 2030.
describe('ctx.cron', () => {
  story(
    'goes on after a failed tick and a takeover, until it is cancelled',
    async ({ cluster, agent }) => {
      const reporter = await agent('r');
      await reporter.call.plan({ expression: '0 8 * * 1-5', timeZone: 'Europe/Paris' });
      await cluster.advance(2 * DAY);
      await takeOver(cluster, reporter);
      await cluster.advance(5 * DAY);
      expect(await reporter.call.stop()).to.equal(true);
      await cluster.advance(2 * DAY);
      const days = ['01-01', '01-03', '01-04', '01-07'];
      expect(await ticksOf(reporter)).to.deep.equal(days.map((day) => `${day}T07:00`));
      expect(await reporter.deadLetters()).to.have.length(1);
    },
  );

  story(
    'fires missed ticks as one, and is cancelled by its own tick',
    async ({ cluster, agent }) => {
      const reporter = await agent('r');
      await reporter.call.plan('0 * * * *', 2);
      for (const id of cluster.servers) await cluster.crash(id);
      await cluster.advance(5.5 * HOUR);
      await cluster.heal();
      await cluster.advance(4 * HOUR);
      expect(await ticksOf(reporter)).to.deep.equal(['01-01T05:30', '01-01T06:00']);
    },
  );

  story(
    'refuses a bad schedule at once',
    async ({ agent }) => {
      const reporter = await agent('r');
      for (const [schedule, words] of [
        ['61 * * * *', 'Invalid value for minute'],
        ['0 0 30 2 *', 'never comes due'],
        ['2031-01-01T00:00:00', 'a date'],
        [{ expression: '@daily', timeZone: 'Mars/Olympus' }, 'no time zone "Mars/Olympus"'],
        [{ expression: '@daily', timezone: 'UTC' }, 'timeZone'],
        [undefined, 'A cron expression'],
      ]) {
        const { code, message } = await failureOf(reporter.call.plan(schedule));
        expect(code).to.equal('INVALID_ARGUMENT');
        expect(message).to.include(words);
      }
    },
    { strategies: ['passive'] },
  );

  it('fires once a day through both changes of daylight saving', () => {
    const ticksFrom = (day) => {
      let time = Date.parse(day);
      return [1, 2, 3].map(() => minuteOf((time = nextTick(['30 2 * * *', 'Europe/Paris'], time))));
    };
    expect(ticksFrom('2030-03-30')).to.deep.equal(['03-30T01:30', '03-31T01:00', '04-01T00:30']);
    expect(ticksFrom('2030-10-26')).to.deep.equal(['10-26T00:30', '10-27T00:30', '10-28T01:30']);
  });
});
