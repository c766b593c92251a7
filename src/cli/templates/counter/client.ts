import { connect } from 'darx';
import { Counter } from './agents/counter.js';

async function main() {
  const darx = await connect(process.env.DARX_CONNECT?.split(',') ?? '127.0.0.1:6789');
  const hits = await darx.startTask(Counter, 'hits');
  const count = await hits.call.add(1);
  const { leader } = await hits.status();
  console.log(`The count is ${count}, and the leader is on ${leader}.`);
  await darx.close();
}

void main();
