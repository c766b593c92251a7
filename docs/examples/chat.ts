// A chat room. Run `chat.ts alice` in one terminal and `chat.ts bob` in another, and type.
// Whoever joins gets the history from a member that is already there.
import { createInterface } from 'node:readline';
import { json } from 'node:stream/consumers';
import { connect } from 'darx';
import { Channel, memberNameOf } from 'darx/blocks';

const darx = await connect((process.env.DARX_CONNECT ?? '127.0.0.1:6789').split(','));
let history: string[] = [];

const room = await Channel.join<string>(
  darx,
  'chat',
  {
    receive({ sender, payload }) {
      const line = `${memberNameOf(sender)}: ${payload}`;
      history = [...history.slice(-99), line];
      console.log(line);
    },
    viewAccepted: (view) => console.log(`* here: ${view.members.map(memberNameOf).join(', ')}`),
    getState: (output) => output.write(JSON.stringify(history)),
    async setState(input) {
      history = (await json(input)) as string[];
      for (const line of history) console.log(`(earlier) ${line}`);
    },
  },
  { memberName: process.argv[2] ?? 'guest', rejoin: true },
);

for await (const line of createInterface({ input: process.stdin })) {
  await room.send(line).catch((error: Error) => console.error(`* not sent: ${error.message}`));
}
await room.close();
await darx.close();
