/** What comes from a client goes into the log, so its shape is checked first. */
import { CALL, CONTROL, SEND, type Extras, type Message } from '../../agent/ledger/entry.js';

const LARGEST_CONTROL_BYTES = 1024;

export function isMessage(value: unknown): value is Message {
  if (!Array.isArray(value) || value.length !== 6) return false;
  const [serial, sentAt, kind, handler, args, extras] = value as Message;
  return (
    Number.isSafeInteger(serial) &&
    serial > 0 &&
    Number.isFinite(sentAt) &&
    Math.abs(sentAt) < 2 ** 52 &&
    (kind === CALL || kind === SEND || kind === CONTROL) &&
    typeof handler === 'string' &&
    args instanceof Uint8Array &&
    (kind !== CONTROL || args.length <= LARGEST_CONTROL_BYTES) &&
    (extras === null || isExtras(extras))
  );
}

/** A later release may send more, which is passed over: it was not checked, and may not pack again. */
export function knownExtras({
  key,
  trace,
  chain,
  interruptions,
  start,
  verb,
  caller,
}: Extras): Extras {
  return {
    ...(key !== undefined && { key }),
    ...(trace && { trace: { ...trace } }),
    ...(chain && { chain }),
    ...(verb && { verb }),
    ...(caller !== undefined && { caller }),
    ...(interruptions && { interruptions }),
    ...(start === true && { start }),
  };
}

function isExtras({ key, trace, chain, interruptions, verb, caller }: Extras): boolean {
  const text = (value: unknown): boolean => typeof value === 'string' && value.length <= 8192;
  return (
    [key, verb, caller].every((one) => one === undefined || text(one)) &&
    (trace === undefined || (trace !== null && Object.values(trace).every(text))) &&
    (chain === undefined || (Array.isArray(chain) && chain.every(text))) &&
    (interruptions === undefined || Number.isInteger(interruptions))
  );
}
