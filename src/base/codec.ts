/**
 * Users' values as bytes: arguments, replies, events, effect results and errors. The format is
 * described in codec/format.ts.
 */
export { declareError, decodeError, encodeError, lostClassOf } from './codec/error-codec.js';
export { decodeValue } from './codec/decode-value.js';
export { encodeFor, encodeValue } from './codec/encode-value.js';
