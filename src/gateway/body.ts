/** Reads what a page has sent. */
import { checkCount, checkName, invalid } from '../base/check.js';
import {
  BATCH_MESSAGES,
  type Batch,
  type MessageItem,
  type Target,
  type WatchItem,
} from '../browser/protocol.js';
import { Refusal } from './failure.js';
import type { GatewayLimits } from './options.js';

type Fields = Record<string, unknown>;

const MOST_ARGUMENTS = 1000;
/** The watches past the limit get a refusal each, up to so many. */
const REFUSED_WATCHES = 1000;

/** The items are left unread, so that a bad one fails alone. */
export function batchOf(json: unknown, path: string, subscriptions: number): Batch<unknown> {
  const { page, items } = (json ?? {}) as Fields;
  if (typeof page !== 'string' || !/^.{1,64}$/.test(page) || !Array.isArray(items))
    throw new Refusal('INVALID_ARGUMENT', 'The body is not as darx/browser writes it.');
  const most = path === 'messages' ? BATCH_MESSAGES : subscriptions + REFUSED_WATCHES;
  if (items.length <= most) return { page, items };
  throw new Refusal('LIMIT_EXCEEDED', `A request may have ${most} items.`);
}

export function messageOf(json: unknown): MessageItem {
  const { action, job, handler, args, key } = (json ?? {}) as Fields;
  if (action === 'job' || action === 'cancel')
    return { ...targetOf(json), action, job: checkName("A job's id", job) };
  if (action !== 'call' && action !== 'send' && action !== 'begin' && action !== 'signal')
    throw invalid('An action', 'call, send, begin, signal, job or cancel', action);
  if (!Array.isArray(args) || args.length > MOST_ARGUMENTS)
    throw invalid('The arguments', `a list of up to ${MOST_ARGUMENTS}`, args);
  return {
    ...targetOf(json),
    action,
    handler: checkName(action === 'signal' ? "A signal's name" : "A handler's name", handler),
    args,
    key: checkName('idempotencyKey', key),
  };
}

export function watchOf(json: unknown): WatchItem {
  const { action, job, after: serial, life, has } = (json ?? {}) as Fields;
  const target = targetOf(json);
  const after = serial === undefined ? serial : checkCount('after', serial, 0);
  const text = (value: unknown) => (value === undefined ? value : checkName('A position', value));
  if (action === 'job') return { ...target, action, job: checkName("A job's id", job), after };
  if (action === 'subscribe') return { ...target, action, after, life: text(life) };
  if (action === 'mirror') return { ...target, action, has: text(has), life: text(life) };
  throw invalid('An action', 'subscribe, mirror or job', action);
}

function targetOf(json: unknown): Target {
  const { name, start } = (json ?? {}) as Fields;
  return { name: checkName("An agent's name", name), start: start === true };
}

/** `count` is told of each piece as it comes, and may throw. */
export async function readJson(
  request: Request,
  { bodyBytes, stallMs }: GatewayLimits,
  count: (bytes: number) => void,
): Promise<unknown> {
  // No form can send this type, and a script of another origin must ask first.
  if (!/^application\/json\s*(;|$)/i.test(request.headers.get('content-type') ?? ''))
    throw new Refusal('INVALID_ARGUMENT', 'The body must be of the type application/json.', 415);
  const checkSize = (bytes: number): void => {
    const text = `The gateway takes ${bodyBytes} bytes in a request. Send less, or raise its limit bodyBytes.`;
    if (bytes > bodyBytes) throw new Refusal('TOO_LARGE', text, 413);
  };
  checkSize(Number(request.headers.get('content-length')));
  const decoder = new TextDecoder('utf-8', { fatal: true });
  const reader = request.body?.getReader();
  let stalled = false;
  const stall = setTimeout(() => {
    stalled = true;
    reader?.cancel().catch(() => {});
  }, stallMs);
  let body = '';
  try {
    for (let size = 0, piece: Uint8Array | undefined; (piece = (await reader?.read())?.value);) {
      checkSize((size += piece.length));
      count(piece.length);
      stall.refresh();
      body += decoder.decode(piece, { stream: true });
    }
    return JSON.parse(body + decoder.decode());
  } catch (error) {
    if (error instanceof Refusal) throw error;
    if (stalled) throw new Refusal('TIMEOUT', 'The rest of the body has not come.', 408);
    throw new Refusal('INVALID_ARGUMENT', 'The body is not whole JSON in UTF-8.');
  } finally {
    clearTimeout(stall);
  }
}
