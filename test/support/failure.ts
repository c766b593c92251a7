import { inspect } from 'node:util';
import { expect } from 'chai';
import { DarxError, type ErrorCode } from 'darx';

/** Something that must fail: a promise, or a function that throws at once or rejects later. */
type Action = PromiseLike<unknown> | (() => unknown);

/** What the action throws or rejects with. */
export async function failureOf<Failure = DarxError>(action: Action): Promise<Failure> {
  let value: unknown;
  try {
    value = await (typeof action === 'function' ? action() : action);
  } catch (error) {
    return error as Failure;
  }
  return expect.fail(`Expected a failure, and got ${inspect(value, { depth: 1 })}.`);
}

/** Asserts a failure with a DarxError, of this code and message if given, and returns the error. */
export async function refused(
  action: Action,
  code?: ErrorCode,
  message?: RegExp,
): Promise<DarxError> {
  const error = await failureOf(action);
  expect(error, error?.stack).to.be.instanceOf(DarxError);
  if (code) expect(error.code, error.message).to.equal(code);
  if (message) expect(error.message).to.match(message);
  return error;
}
