/** Serves the page, and the gateway through which it reaches its agent. It keeps nothing itself. */
import { createHash, randomUUID } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { connect } from 'darx';
import { gateway, toNodeHandler, type Access } from 'darx/gateway';
import { buildSync } from 'esbuild';

/** Each browser is a user, known by a secret cookie. Put your own sign-in here. */
function userOf(cookies: string | null | undefined): string | undefined {
  const secret = /(?:^|; )chat-session=([\w-]{36})/.exec(cookies ?? '')?.[1];
  return secret && createHash('sha256').update(secret).digest('hex').slice(0, 24);
}

/** A conversation's key starts with its user. Whatever this does not allow is refused. */
function authorize({ request, type, key, action, handler }: Access) {
  const caller = userOf(request.headers.get('cookie'));
  if (!caller || type !== 'Chat' || !key?.startsWith(`${caller}.`)) return false;
  const allowed =
    ['mirror', 'job', 'cancel'].includes(action) ||
    (action === 'call' && handler === 'ask') ||
    (action === 'signal' && handler?.startsWith('approve '));
  // The agent begins the jobs, so they are not the caller's own.
  return allowed && { caller, anyJob: true };
}

async function main() {
  const darx = await connect(process.env.DARX_CONNECT ?? '127.0.0.1:6789', { timeoutMs: 60_000 });
  const toAgents = toNodeHandler(gateway(darx, { basePath: '/darx', authorize }));
  const bundle = buildSync({ entryPoints: ['page/main.ts'], bundle: true, write: false });
  const files = new Map([
    ['/', { type: 'text/html', text: readFileSync('page/index.html', 'utf8') }],
    ['/style.css', { type: 'text/css', text: readFileSync('page/style.css', 'utf8') }],
    ['/main.js', { type: 'text/javascript', text: bundle.outputFiles[0]!.text }],
  ]);

  const server = createServer((request, response) => {
    const [path = ''] = (request.url ?? '').split('?');
    if (path.startsWith('/darx')) return toAgents(request, response);
    if (path === '/me') {
      const known = userOf(request.headers.cookie);
      const cookie = `chat-session=${randomUUID()}; HttpOnly; SameSite=Lax; Max-Age=31536000`;
      if (!known) response.setHeader('set-cookie', cookie);
      return response.setHeader('cache-control', 'no-store').end(known ?? userOf(cookie));
    }
    const file = files.get(path);
    if (!file) return response.writeHead(404).end('Not found');
    response.writeHead(200, { 'content-type': `${file.type}; charset=utf-8` }).end(file.text);
  });
  server.listen(Number(process.env.PORT ?? 3000), '127.0.0.1', () => {
    console.log(`The chat is at http://127.0.0.1:${(server.address() as AddressInfo).port}`);
  });
}

void main();
