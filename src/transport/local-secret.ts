/**
 * Servers on one machine that were given only the clients' token still need something that clients
 * lack. They find it in a file that only their user can read, as Erlang nodes find their cookie.
 */
import { createHmac, randomBytes, randomUUID } from 'node:crypto';
import * as fs from 'node:fs';
import { homedir } from 'node:os';
import { dirname, join } from 'node:path';
import { messageOf } from '../base/assert.js';
import { DarxError } from '../base/errors.js';

const SECRET_BYTES = 32;

/** The server token of this user's cluster on this machine whose clients present `clientToken`. */
export function localServerToken(clientToken: string): string {
  try {
    const secret = readSecret(join(homedir(), '.darx', 'local-secret'));
    return createHmac('sha256', secret).update(clientToken).digest('base64url');
  } catch (cause) {
    throw new DarxError(
      'INVALID_ARGUMENT',
      `Cannot use ~/.darx/local-secret, by which this machine's servers know each other: ` +
        `${messageOf(cause)}. Mend that, or give each server a server token (DARX_SERVER_TOKEN).`,
      { cause },
    );
  }
}

function readSecret(path: string): Buffer {
  if (!fs.existsSync(path)) createSecret(path);
  if (process.platform !== 'win32' && fs.statSync(path).mode & 0o077) {
    throw new Error('other users have access to it, so delete it');
  }
  const secret = fs.readFileSync(path);
  if (secret.length < SECRET_BYTES) throw new Error('it is too short, so delete it');
  return secret;
}

/** Servers race to get here. A link shows the file whole, and only the first link succeeds. */
function createSecret(path: string): void {
  fs.mkdirSync(dirname(path), { recursive: true, mode: 0o700 });
  const draft = `${path}.${randomUUID()}`;
  try {
    fs.writeFileSync(draft, randomBytes(SECRET_BYTES).toString('hex'), {
      mode: 0o600,
      flush: true,
    });
    fs.linkSync(draft, path);
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'EEXIST') throw error;
  } finally {
    fs.rmSync(draft, { force: true });
  }
}
