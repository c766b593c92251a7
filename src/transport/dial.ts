import type { SecureContext } from 'node:tls';
import { Metadata, status, type StatusObject } from '@grpc/grpc-js';
import { messageOf } from '../base/assert.js';
import { DarxError, type ErrorCode } from '../base/errors.js';
import { formatAddress, parseAddress, type Address } from './address.js';
import { openChannel } from './channel.js';
import type { Credentials } from './credentials.js';
import { ConnectionRefused, type Access, type Pipe } from './network.js';
import {
  ACCESS_KEY,
  PIPE_METHOD,
  PROTOCOL_VERSION,
  TOKEN_KEY,
  VERSION_KEY,
  versionMismatch,
} from './protocol.js';
import { StreamPipe } from './stream-pipe.js';

type Failure = ErrorCode | 'refused';

/** Never throws: an address may come from another process, and a bad one only fails to connect. */
export function dial(address: string, access: Access, credentials: Credentials): Pipe {
  let target: Address | undefined;
  let token: string | undefined;
  try {
    target = parseAddress(address);
    token = credentials.tokenFor(access, target.host);
  } catch (cause) {
    const code = target ? 'UNAUTHENTICATED' : 'UNAVAILABLE';
    return failedPipe(new DarxError(code, messageOf(cause), { cause }));
  }
  const metadata = new Metadata();
  metadata.set(VERSION_KEY, PROTOCOL_VERSION);
  metadata.set(ACCESS_KEY, access);
  if (token !== undefined) metadata.set(TOKEN_KEY, `Bearer ${token}`);
  return connect(target, metadata, credentials.tls?.context);
}

function connect(target: Address, metadata: Metadata, tls: SecureContext | undefined): Pipe {
  const address = formatAddress(target);
  const { client, destroy } = openChannel(target, tls);
  const { path, requestSerialize, responseDeserialize } = PIPE_METHOD;
  const call = client.makeBidiStreamRequest(path, requestSerialize, responseDeserialize, metadata);
  const pipe = new StreamPipe(call, address, destroy);
  let accepted = false;
  const fail = (code: Failure, why: string): void => {
    const what = accepted ? 'Lost the connection to' : 'Cannot connect to';
    const text = `${what} ${address}: ${why}.`;
    pipe.break(code === 'refused' ? new ConnectionRefused(text) : new DarxError(code, text));
  };

  call.on('metadata', (answer: Metadata) => {
    const [version] = answer.get(VERSION_KEY);
    accepted = version === PROTOCOL_VERSION;
    if (!accepted && version !== undefined) {
      fail('INCOMPATIBLE', versionMismatch(PROTOCOL_VERSION, version));
    }
  });
  call.prependOnceListener('data', () => {
    if (!accepted) fail('INCOMPATIBLE', NOT_DARX);
  });
  // The status tells the same, but an error that nobody listens for ends the process.
  call.on('error', () => {});
  call.on('status', (outcome: StatusObject) => {
    // The status can overtake pieces that have arrived, and the end cannot.
    call.once('end', () => {
      if (!accepted) return fail(...explain(outcome, tls !== undefined));
      fail('UNAVAILABLE', outcome.code === status.OK ? 'it hung up' : 'the connection broke');
    });
  });
  return pipe;
}

const NOT_DARX = 'what listens there is not darx, or not this version of it. Check the address';

/** grpc-js reports every failure to connect as UNAVAILABLE, with the cause only in its text. */
function explain({ code, details }: StatusObject, tls: boolean): [Failure, string] {
  if (code === status.UNAUTHENTICATED) return ['UNAUTHENTICATED', details];
  if (code === status.FAILED_PRECONDITION) return ['INCOMPATIBLE', details];
  if (code === status.UNIMPLEMENTED) return ['INCOMPATIBLE', NOT_DARX];
  const cause = (/Last error: (?:Error[^:]*: )?(.*)/.exec(details)?.[1] ?? details)
    .replace(/\.? Resolution note:.*| \(\d{4}-.*/g, '')
    .trim();
  if (/ECONNREFUSED/.test(cause)) return ['refused', 'nothing listens there (ECONNREFUSED)'];
  if (/AggregateError/.test(cause)) return ['UNAVAILABLE', "none of the name's addresses answers"];
  if (/getaddrinfo/.test(cause)) return ['UNAVAILABLE', `the name does not resolve (${cause})`];
  if (tls && /wrong version number|packet length too long/.test(cause)) {
    return ['UNAUTHENTICATED', 'it does not speak TLS. Use TLS on both ends or on neither'];
  }
  if (tls && /certificate/i.test(cause)) {
    const advice = 'Check the authority (--tls-ca), and that the certificate names this host';
    return ['UNAUTHENTICATED', `its certificate is not trusted (${cause}). ${advice}`];
  }
  if (!tls && /Failed to connect|ECONNRESET|Protocol error|closed before/.test(cause)) {
    return ['UNAVAILABLE', 'it hung up at once. If it uses TLS, give its authority (--tls-ca)'];
  }
  return ['UNAVAILABLE', cause];
}

function failedPipe(error: DarxError): Pipe {
  const pipe: Pipe = {
    events: undefined,
    backlog: 0,
    write() {},
    close: () => clearImmediate(report),
  };
  const report = setImmediate(() => pipe.events?.closed(error));
  return pipe;
}
