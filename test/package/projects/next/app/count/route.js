import { connect } from 'darx';
import { Counter, Untyped } from '../../agents/counter.js';

export async function POST() {
  const darx = await connect(process.env.DARX_CONNECT, { log: { level: 'warn' } });
  try {
    const count = await darx.task(Counter, 'calls').call.add();
    const untyped = await darx.startTask(Untyped, 'untyped').catch((error) => error.message);
    return Response.json({ count, untyped });
  } finally {
    await darx.close();
  }
}
