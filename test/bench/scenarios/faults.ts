/** What callers notice when a leader fails or leaves. darx keeps its data on disk, as by default. */
import { setTimeout as sleep } from 'node:timers/promises';
import { each, longestPause, timed, until } from '../measure.js';
import { launchDarx } from '../subjects/darx.js';
import { launchEtcd } from '../subjects/etcd.js';

/** The adaptive deadline has seen the last fault's aftermath, and needs some calm to forget it. */
const CALM_MS = 2000;

export async function etcdPauses(results, runs, keep) {
  await pausesOf(keep(await launchEtcd()), ['SIGKILL', 'SIGSTOP'], results, runs);
}

export async function pausesOf(etcd, signals, results, runs) {
  for (let run = 0; run < runs; run++) {
    for (const signal of signals) {
      const leader = await etcd.cluster.leader();
      const subject = etcd.through(etcd.cluster.members.find((member) => member !== leader));
      const fault = () => (signal === 'SIGKILL' ? leader.kill() : leader.pause());
      results.add(`pause ms, etcd, ${signal}`, await longestPause(subject, fault));
      if (signal === 'SIGKILL') leader.start();
      else leader.resume();
      await sleep(CALM_MS);
    }
  }
}

export async function pauses(results, runs, keep) {
  const darx = keep(await launchDarx({ disk: true }));
  for (const strategy of ['passive', 'active']) {
    const subject = await darx.subject({ strategy });
    const [task] = subject.tasks;
    for (let run = 0; run < runs; run++) {
      for (const how of ['SIGKILL', 'SIGSTOP', 'SIGTERM', 'setLeaderAt']) {
        const { leader, replicants } = await task.status();
        const pid = darx.pids.get(leader);
        const heir = replicants.find(({ server }) => server !== leader).server;
        const fault = () =>
          how === 'setLeaderAt' ? task.setLeaderAt(heir) : process.kill(pid, how);
        results.add(`pause ms, ${strategy}, ${how}`, await longestPause(subject, fault));
        if (how === 'SIGSTOP') process.kill(pid, 'SIGCONT');
        else if (how !== 'setLeaderAt') await until(() => darx.pids.get(leader) !== pid);
        await darx.whole();
        await sleep(CALM_MS / 2);
      }
    }
    await subject.verify();
    await task.terminate();
  }
}

/** One server of three is killed. How long until each of 10,000 agents has answered a write? */
export async function crowd(results, runs, keep) {
  for (const service of ['built-in', 'etcd']) {
    // Each run has a new cluster, since the leaders take over a minute to spread again after a death.
    for (let run = 0; run < Math.min(runs, 3); run++) {
      const etcd = service === 'etcd' ? keep(await launchEtcd()) : undefined;
      const darx = keep(await launchDarx({ disk: true, names: etcd?.cluster.url }));
      const subject = await darx.subject({ agents: 10_000 });
      const writeToAll = () => each(10_000, () => subject.write(), 10_000);
      await writeToAll();
      await sleep(CALM_MS);
      const [victim] = (await darx.client.servers()).sort((a, b) => b.leaders - a.leaders);
      const pid = darx.pids.get(victim.id);
      // As with etcd, the victim stays dead meanwhile. Its restart would take one of the two cores.
      const ms = await darx.withoutRestarts(() => {
        process.kill(pid, 'SIGKILL');
        return timed(writeToAll);
      });
      results.add(`all of 10,000 answer ms, ${service}`, ms);
      results.add(`leaders killed, ${service}`, victim.leaders);
      const healed = async () => {
        await until(() => darx.pids.get(victim.id) !== pid);
        await darx.whole();
      };
      results.add(`all of 10,000 whole again s, ${service}`, (await timed(healed)) / 1000);
      await subject.verify();
      await darx.stop();
      await etcd?.stop();
    }
  }
}
