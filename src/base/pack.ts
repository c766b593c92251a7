/**
 * Plain MessagePack, for darx's own structures. Users' values go through codec.ts, and reach this
 * layer as bytes.
 *
 * Messages and entries are short arrays of numbers, recurring names and bytes. msgpackr is made for
 * other data: it finds the writer for bytes by a search, and calls into native code to read strings,
 * which made it a quarter of a message's cost. So plain data is handled here, and msgpackr takes
 * whatever else turns up.
 */
export { pack } from './pack/write.js';
export { unpack } from './pack/read.js';
