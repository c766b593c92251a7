/**
 * The stored format of changes and snapshots. It extends the format of values (base/codec).
 *
 * State is a flat table of objects by id. Object 0 is an array whose only element is the root. Both
 * a turn's changes and a snapshot are a run of records, each of which selects one object and then
 * adds entries to it or edits it. An object comes into being, empty, when it is first mentioned;
 * in changes, such an id is always the next unused one. Nothing nests, so no state is too deep.
 *
 *     changes  = record* [sweep]
 *     record   = select+kind id (entry | edit)*
 *     slot     = primitive | reference+kind id | hole
 *     entry    = slot slot        object, Map: sets a key; a new one goes last
 *              | slot             Set, array: appends
 *              | number           Date: sets the time
 *              | bytes            typed array: sets type, length and content, written as in a value
 *
 *     snapshot = chunk*           the payloads up to one that is not `continued` are one batch
 *     chunk    = serial ending length payload
 *     batch    = record*          the first one starts with the header
 *     header   = version nextId debt budget suspect      (see heap.ts)
 *
 * `kind` is the object's tag as a value, less that of a plain object. Ids, serials, counts, indexes
 * and the header's fields are uints. An object goes when the last reference to it does.
 */
export const Op = {
  reference: 0xb0,
  hole: 0xbf,
  select: 0xc0,
  /** Object, Map, Set: a slot, which is the key. */
  remove: 0xd0,
  /** Map, Set. */
  clear: 0xd1,
  /** Array: an index and a slot. */
  assign: 0xd2,
  /** Array: the start, the count removed, the count inserted, and those slots. */
  splice: 0xd3,
  /** Typed array: an offset in bytes, a length, and those bytes. */
  overwrite: 0xd4,
  /** Every object that the root does not reach goes now. */
  sweep: 0xd5,
} as const;

export const SNAPSHOT_VERSION = 1;

/** How a chunk of a snapshot ends. */
export const Ending = { continued: 0, batch: 1, snapshot: 2 } as const;
