import { expect } from 'chai';
import { DarxError } from 'darx';

/** What a promise rejects with. */
export function failureOf(promise) {
  return promise.then(
    (value) => expect.fail(`Expected a rejection, and got ${String(value)}.`),
    (error) => error,
  );
}

/** Asserts that a promise rejects with a DarxError of this code, and returns the error. */
export async function refused(promise, code, message?) {
  const error = await failureOf(promise);
  expect(error, error?.stack).to.be.instanceOf(DarxError);
  expect(error.code, error.message).to.equal(code);
  if (message) expect(error.message).to.match(message);
  return error;
}
