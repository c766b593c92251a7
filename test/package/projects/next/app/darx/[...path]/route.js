import { connect } from 'darx';
import { gateway } from 'darx/gateway';

const authorize = ({ type }) => type === 'Counter' && { caller: 'visitor' };
let opened;

export async function POST(request) {
  opened ??= connect(process.env.DARX_CONNECT).then((darx) => gateway(darx, { authorize }));
  opened.catch(() => (opened = undefined));
  return (await opened)(request);
}
