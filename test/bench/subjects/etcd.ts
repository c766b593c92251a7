/** Three etcd members with their default settings, written through etcd3. */
import { setTimeout as sleep } from 'node:timers/promises';
import { Etcd3 } from 'etcd3';
import { EtcdCluster } from '../../support/etcd.js';
import { payload } from '../measure.js';

/** Under a fault a put is tried anew this soon, so that the pause is etcd's and not a timeout's. */
const RETRY_MS = 100;

/** etcd3's own policy shuns a member for 5 s after a few errors, which is not etcd's pause either. */
const PLAIN = { execute: (call) => call({}) };

export async function launchEtcd() {
  const cluster = await EtcdCluster.start({ members: 3 });
  const clients = new Map(
    cluster.members.map((member) => [
      member,
      new Etcd3({
        hosts: member.address,
        grpcOptions: { 'grpc.enable_http_proxy': 0 },
        faultHandling: { host: () => PLAIN, global: PLAIN },
      }),
    ]),
  );
  const put = (member, caller) => clients.get(member).put(`key ${caller}`).value(payload());
  const leader = await cluster.leader();
  return {
    cluster,
    write: (caller) => put(leader, caller).exec(),
    /** A subject that writes through a member which the fault spares. */
    through: (member) => ({
      async write(caller) {
        for (;;) {
          const attempt = put(member, caller).options({ deadline: Date.now() + RETRY_MS });
          if (await attempt.exec().catch(() => sleep(5))) return;
        }
      },
    }),
    async stop() {
      for (const client of clients.values()) client.close();
      await cluster.stop();
    },
  };
}
