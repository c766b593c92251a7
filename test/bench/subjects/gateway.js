// A gateway as an application would run it. Each page has a view of its own.
import { createServer } from 'node:http';
import { connect } from 'darx';
import { gateway, toNodeHandler } from 'darx/gateway';

const handle = gateway(await connect(process.argv.slice(2)), {
  authorize: ({ request }) => {
    const caller = request.headers.get('user');
    return { caller, view: (state) => ({ you: caller, lines: state.lines }) };
  },
});
const server = createServer(toNodeHandler(handle));
server.listen({ host: '127.0.0.1', port: 0, backlog: 4096 }, () => process.send(server.address()));
process.on('message', () => process.send(process.cpuUsage()));
process.on('disconnect', () => process.exit());
