// A server of the floor. Given followers' addresses it leads: it passes each batch on, and
// acknowledges it once both have. It has no logic and no disk.
import { fileURLToPath } from 'node:url';
import grpc from '@grpc/grpc-js';
import { loadSync } from '@grpc/proto-loader';

const proto = fileURLToPath(new URL('floor.proto', import.meta.url));
const { Floor } = grpc.loadPackageDefinition(loadSync(proto));
const OPTIONS = { 'grpc.enable_http_proxy': 0, 'grpc.enable_channelz': 0 };

export function openStream(address) {
  const client = new Floor(address, grpc.credentials.createInsecure(), OPTIONS);
  return client
    .replicate()
    .on('error', () => {})
    .on('close', () => client.close());
}

function replicate(call) {
  const followers = process.argv.slice(2).map(openStream);
  const held = followers.map(() => 0);
  let acknowledged = 0;
  followers.forEach((follower, i) =>
    follower.on('data', ({ count }) => {
      held[i] += count;
      const safe = Math.min(...held);
      if (safe > acknowledged) call.write({ count: safe - acknowledged });
      acknowledged = safe;
    }),
  );
  call.on('error', () => {});
  call.on('data', (batch) => {
    if (followers.length === 0) call.write({ count: batch.payloads.length });
    for (const follower of followers) follower.write(batch);
  });
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  const server = new grpc.Server(OPTIONS);
  server.addService(Floor.service, { replicate });
  server.bindAsync('127.0.0.1:0', grpc.ServerCredentials.createInsecure(), (_, port) =>
    process.send(port),
  );
  process.on('disconnect', () => process.exit());
}
