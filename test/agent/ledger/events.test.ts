import { expect } from 'chai';
import { TaskShell } from 'darx';
import { failureOf, refused } from '../../support/failure.js';
import { atEachCrashPoint, outage, outside, storiesOf, takeOver } from '../story.js';

class Feed extends TaskShell {
  state = { count: 0, latest: new Map() };

  onTerminate() {
    this.ctx.publish('bye');
  }
  post(times = 1) {
    let serial;
    while (times-- > 0) {
      this.state.latest.set(++this.state.count % 3, { count: this.state.count });
      serial = this.ctx.publish(this.state.count);
    }
    return serial;
  }
  postThenFail() {
    this.post();
    throw new Error('undone');
  }
  async postSlowly(ms) {
    this.post();
    await this.ctx.effect('wait', () => outside.sleep(ms));
  }
  postObject() {
    const event = { at: new Date(0), latest: this.state.latest };
    this.ctx.publish(event);
    event.at = 'changed afterwards';
  }
}

const story = storiesOf(Feed);
const oneTo = (length) => Array.from({ length }, (_, i) => i + 1);

async function listen(feed, options = {}, pause?) {
  const heard = { events: [], errors: [], subscription: undefined };
  const listener = (event) => heard.events.push(event) && pause?.();
  heard.subscription = await feed.subscribe(listener, {
    onError: (error) => heard.errors.push(error),
    ...options,
  });
  return heard;
}

describe('subscribers', () => {
  story('get each event once and in order, through every crash', async ({ cluster, start }) => {
    const feed = await start(Feed, 'feed');
    const heard = await listen(feed);
    await atEachCrashPoint(cluster, feed, () => feed.call.post(2));
    await outage(cluster, 40_000);
    expect(await feed.call.post()).to.equal(9);
    await cluster.until(() => heard.events.length >= 9);
    expect(heard).to.deep.include({ events: oneTo(9), errors: [] });
  });

  story('hear nothing of a turn that is open, or that throws', async ({ cluster, start }) => {
    const feed = await start(Feed, 'feed');
    const heard = await listen(feed);
    await failureOf(feed.call.postThenFail());
    await feed.send.postSlowly(2000);
    await cluster.sleep(1000);
    expect(heard.events).to.deep.equal([]);
    await feed.call.postObject();
    await cluster.until(() => heard.events.length >= 2);
    const latest = new Map([[1, { count: 1 }]]);
    expect(heard.events).to.deep.equal([1, { at: new Date(0), latest }]);
  });

  story('start now or after a serial, and stop when closed', async ({ cluster, start }) => {
    const feed = await start(Feed, 'feed');
    await feed.call.post(3);
    const [fresh, resumed] = [await listen(feed), await listen(feed, { after: 1 })];
    await feed.call.post();
    await cluster.until(() => fresh.events.length > 0);
    fresh.subscription.close();
    await feed.call.post();
    await cluster.until(() => resumed.events.length >= 4);
    expect([fresh.events, resumed.events]).to.deep.equal([[4], [2, 3, 4, 5]]);
    const ahead = await listen(feed, { after: 99 });
    expect((await cluster.until(() => ahead.errors[0])).message).to.match(/not published so many/);
  });

  story(
    'are told when they fall too far behind, and slow nobody',
    async ({ cluster, start }) => {
      const feed = await start(Feed, 'feed');
      const [slow, quick] = [
        await listen(feed, {}, () => cluster.sleep(10_000)),
        await listen(feed),
      ];
      for (const count of oneTo(12)) {
        await feed.call.post();
        await cluster.until(() => quick.events.length === count);
      }
      expect(slow).to.deep.include({ events: [1], errors: [] });
      expect((await cluster.until(() => slow.errors[0])).code).to.equal('SUBSCRIBER_LAGGED');
      expect([slow.events, quick.events]).to.deep.equal([[1], oneTo(12)]);
    },
    { limits: { events: 5 } },
  );

  story('end with the error that their listener throws', async ({ cluster, start }) => {
    const feed = await start(Feed, 'feed');
    const heard = await listen(feed, {}, () => Promise.reject(new RangeError('mine')));
    await feed.call.post(2);
    expect((await cluster.until(() => heard.errors[0])).cause).to.be.instanceOf(RangeError);
    expect(heard.events).to.deep.equal([1]);
  });

  story('get the last events of an agent, and none of its namesake', async ({ cluster, start }) => {
    const feed = await start(Feed, 'feed');
    const heard = await listen(feed);
    await Promise.all([feed.call.post(), feed.terminate()]);
    await (await start(Feed, 'feed')).call.post(5);
    expect((await cluster.until(() => heard.errors[0])).code).to.equal('UNKNOWN_AGENT');
    expect(heard.events).to.deep.equal([1, 'bye']);
  });
});

describe('a mirror', () => {
  async function watch(feed) {
    const counts = [];
    const mirror = await feed.mirror({ onChange: () => counts.push(mirror.state.count) });
    return { mirror, counts };
  }

  story(
    'shows every turn, through every crash',
    async ({ cluster, start }) => {
      const feed = await start(Feed, 'feed');
      const { mirror, counts } = await watch(feed);
      const burst = () => Promise.all(oneTo(3).map(() => feed.call.post()));
      await atEachCrashPoint(cluster, feed, () => burst().then(() => mirror.sync()));
      await Promise.all([burst(), takeOver(cluster, feed)]);
      await mirror.sync();
      expect(counts).to.deep.equal(oneTo(15));
      await outage(cluster);
      await feed.call.post();
      await mirror.sync();
      expect(counts).to.deep.equal(oneTo(16));
      expect([...mirror.state.latest]).to.deep.equal([...(await feed.readState()).latest]);
    },
    { varyLimits: false },
  );

  story('shows committed state only, and cannot be written', async ({ cluster, start }) => {
    const feed = await start(Feed, 'feed');
    await feed.send.postSlowly(5000);
    const { mirror } = await watch(feed);
    await mirror.sync();
    expect(mirror.state.count).to.equal(0);
    expect(() => mirror.state.latest.clear()).to.throw(/read-only/);
    await cluster.until(() => mirror.state.count === 1);
    mirror.close();
    await feed.call.post();
    await refused(mirror.sync(), 'CLOSED');
    expect(mirror.state.count).to.equal(1);
  });

  story(
    'takes the state anew after it fell far behind',
    async ({ cluster, start }) => {
      const feed = await start(Feed, 'feed');
      const client = await cluster.connect();
      const { mirror, counts } = await watch(client.findTask('feed'));
      await cluster.pause(client);
      for (let i = 0; i < 40; i++) await feed.call.post();
      await cluster.resume(client);
      await mirror.sync();
      expect(counts.at(-1)).to.equal(40);
      expect(counts.length).to.be.at.most(2);
    },
    { limits: { tailBytes: 512 } },
  );

  story('says so when its agent ends', async ({ cluster, start }) => {
    const feed = await start(Feed, 'feed');
    const errors = [];
    const mirror = await feed.mirror({ onError: (error) => errors.push(error.code) });
    await feed.terminate();
    await cluster.until(() => errors.length > 0);
    expect(errors).to.deep.equal(['UNKNOWN_AGENT']);
    await refused(mirror.sync(), 'UNKNOWN_AGENT');
  });

  story('does not take a later agent of its name for its own', async ({ cluster, start }) => {
    const feed = await start(Feed, 'feed');
    await feed.call.post();
    await feed.call.post();
    const client = await cluster.connect();
    const mirror = await client.findTask('feed').mirror({ onError() {} });
    const heal = await cluster.isolate(client);
    await feed.terminate();
    await start(Feed, 'feed');
    await cluster.sleep(10_000);
    await heal();
    await refused(mirror.sync(), 'UNKNOWN_AGENT');
  });

  story(
    'and a subscriber keep up under chaos',
    async ({ cluster, start }) => {
      const feed = await start(Feed, 'feed');
      const distant = (await cluster.connect()).findTask('feed');
      const [heard, { mirror, counts }] = [await listen(distant), await watch(distant)];
      cluster.chaos();
      const posts = [];
      for (let i = 0; i < 60; i++) {
        posts.push(feed.with({ timeoutMs: 600_000 }).call.post());
        await cluster.sleep(250);
      }
      await cluster.heal();
      await Promise.all(posts);
      await mirror.sync();
      await cluster.until(() => heard.events.length >= 60);
      expect(heard).to.deep.include({ events: oneTo(60), errors: [] });
      expect(counts).to.deep.equal([...counts].sort((a, b) => a - b));
      expect(mirror.state.count).to.equal(60);
    },
    { limits: { poisonAttempts: 100 } },
  );
});
