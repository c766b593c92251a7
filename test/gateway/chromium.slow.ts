import { expect } from 'chai';
import { TestCluster } from 'darx/testing';
import { buildSync } from 'esbuild';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT, workbench } from '../cli/support.js';
import { browserPages, shows } from '../dashboard/support.js';
import { listen } from './support.js';

const SERVER = `
import { readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { connect } from 'darx';
import { gateway, toNodeHandler } from 'darx/gateway';

const [port, friend, ...servers] = process.argv.slice(2);
const handle = toNodeHandler(gateway(await connect(servers), {
  origins: [friend],
  authorize: ({ request }) =>
    request.headers.get('cookie') === 'user=alice' && { caller: 'alice', view: ({ lines }) => ({ lines }) },
}));
const server = createServer((request, response) => {
  if (request.url.startsWith('/darx/')) return handle(request, response);
  if (request.url === '/page.js') return response.setHeader('content-type', 'text/javascript').end(readFileSync('page.js'));
  response.setHeader('content-type', 'text/html').setHeader('set-cookie', 'user=alice');
  response.end('<main></main><p id="events"></p><p id="output"></p><script type="module" src="/page.js"></script>');
}).listen(port, '127.0.0.1', () => console.log('port', server.address().port));
process.on('SIGUSR2', () => server.closeAllConnections());`;

describe('darx/browser as it is built', () => {
  const bench = workbench();

  it("is typed from the agent, in a project without Node's types", async () => {
    const manual = readFileSync(join(ROOT, 'docs/browsers.md'), 'utf8');
    const blocks = [...manual.matchAll(/^```ts\n\/\/ (\S+)\n([^]*?)^```$/gm)];
    const compilerOptions = { strict: true, noEmit: true, module: 'nodenext', target: 'es2022' };
    const project = (files: string[], types: string[]) =>
      JSON.stringify({ compilerOptions: { ...compilerOptions, types, skipLibCheck: true }, files });
    const cwd = bench.project({
      ...Object.fromEntries(blocks.map(([, path, text]) => [path, text])),
      'package.json': '{ "type": "module" }',
      'page.json': project(['page.ts', 'typed.ts'], []),
      'server.json': project(['server.ts', 'views.ts'], ['node']),
      'typed.ts': `
        import { connect } from 'darx/browser';
        import type { Room } from './agents.js';
        const room = connect('/darx').task<Room>('Room', 'lobby');
        const count: number = await (await room.begin.say('a')).result();
        const lines: string[] = (await room.mirror()).state.lines;
        // @ts-expect-error
        room.call.say(1);
        // @ts-expect-error
        room.call.onStart();
        // @ts-expect-error
        room.terminate();`,
      'views.ts': `
        import { connect } from 'darx';
        import { gateway } from 'darx/gateway';
        const darx = await connect('');
        interface Chat { lines: string[] }
        interface Cart { items: number[] }
        gateway(darx, { authorize: async ({ key }) => key && { view: (state) => state.lines } });
        gateway(darx, { authorize: () => ({ view: (state: Chat) => state.lines }) });
        gateway<Chat & Cart>(darx, {
          authorize: async ({ type }) =>
            type === 'Chat' ? { view: (chat: Chat) => chat.lines } : { view: (cart: Cart) => cart.items },
        });`,
    });
    for (const config of ['page.json', 'server.json'])
      await bench.succeed(join(cwd, 'node_modules/.bin/tsc'), ['-p', config], { cwd });
  });

  describe('in Chromium', () => {
    const open = browserPages();
    let cluster: TestCluster;
    let friend: Awaited<ReturnType<typeof listen>>;
    let cwd: string;
    const blank = () =>
      listen((request, response) => {
        const isScript = request.url === '/darx.js';
        response.setHeader('content-type', isScript ? 'text/javascript' : 'text/html');
        response.end(isScript ? readFileSync(join(ROOT, 'dist/browser/index.js')) : '<p>Blank</p>');
      });

    before(async () => {
      const agents = join(ROOT, 'test/gateway/agents.ts');
      cluster = await TestCluster.start({ agents, servers: 3, backend: 'process' });
      friend = await blank();
      cwd = bench.project({ 'server.mjs': SERVER });
      buildSync({
        entryPoints: [join(ROOT, 'test/gateway/page.ts')],
        outfile: join(cwd, 'page.js'),
        bundle: true,
        format: 'esm',
        minify: true,
        // Without the paths of tsconfig.json, darx/browser is the built one.
        tsconfigRaw: {},
      });
    });
    after(async () => {
      friend?.close();
      await cluster?.stop();
    });

    async function serve(port = '0') {
      const args = ['server.mjs', port, friend.url, ...cluster.addresses];
      const server = bench.start(process.execPath, args, { cwd });
      return { server, port: (await server.printed(/port (\d+)\n/))[1]! };
    }

    it('shows each word once through a takeover, a lost connection, a killed gateway and a reload', async () => {
      const { server, port } = await serve();
      const page = await open(`http://127.0.0.1:${port}/`);
      await shows(page, '#output', '>');
      const words: string[] = [];
      const speak = () => page.evaluate(`speak('w${words.push(`w${words.length + 1}`)}')`);
      const showsAll = async (end = '') => {
        await shows(page, '#lines', new RegExp(`^${words}$`));
        await shows(page, '#events', new RegExp(`^${words},$`));
        await shows(page, '#output', new RegExp(`^>${words},${end}$`));
      };
      const faults = [
        () => cluster.crashLeaderOf('Room/lobby'),
        () => server.process.kill('SIGUSR2'),
        () => server.signalGroup('SIGKILL').then(() => serve(port)),
      ];
      for (const fault of faults) {
        await Promise.all([speak(), speak(), fault(), speak()]);
        await speak();
        await showsAll();
      }
      await page.reload();
      await showsAll();
      await page.evaluate('finish()');
      await showsAll(`=${words.join(' ')}`);
    });

    it("serves a listed origin without a bundler, and refuses another, though it has the user's cookie", async () => {
      const url = `http://127.0.0.1:${(await serve()).port}`;
      const stranger = await blank();
      try {
        // Not the page that is watched for complaints, since this one is meant to cause some.
        const page = await (await open(friend.url)).context().browser()!.newPage();
        await page.context().addCookies([{ name: 'user', value: 'alice', url }]);
        const say = async (origin: string, timeoutMs: number) => {
          await page.goto(origin);
          return page.evaluate(`import('/darx.js').then(({ connect }) =>
            connect('${url}/darx', { credentials: 'include' }).task('Room', 'origins')
              .with({ timeoutMs: ${timeoutMs} }).call.say('x')).catch((error) => error.code)`);
        };
        expect(await say(stranger.url, 500)).to.equal('TIMEOUT');
        expect(await say(friend.url, 50_000)).to.equal(1);
      } finally {
        stranger.close();
      }
    });
  });
});
