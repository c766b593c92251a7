/** What an agent asks of its server's heap before it builds anything. base/heap-room.ts says why. */
import { DarxError } from '../base/errors.js';
import { Share, WAY_OUT } from '../base/heap-room.js';
import type { Agent } from './agent.js';
import { Msg, changesOf, type Entry, type Message } from './ledger/entry.js';
import { footprint } from './state/footprint.js';
import type { Admission } from './state/tracked-state.js';
import type { Demand } from './state/heap.js';

/** A shorter value always fits, so that a full server can still be asked to read or to free. */
const SMALL_VALUE_BYTES = 1024;
/** Likewise changes that take less than this and leave the state no larger. */
const SMALL_CHANGE_BYTES = 64 * 1024;

/** The error, if there is no room to decode a value. `nested` is as for `footprint`. */
export function refusalToDecode(
  { name, services }: Agent,
  what: string,
  bytes: Uint8Array,
  nested = false,
): DarxError | undefined {
  const { heap } = services.env;
  if (!heap || bytes.length < SMALL_VALUE_BYTES) return undefined;
  if (heap.takeCopy(footprint(bytes, 0, nested))) return undefined;
  return heap.refusal(`${what} of agent "${name}"`);
}

/** Throws unless there is room to decode the arguments of a message that has not run before. */
export function admitArguments(agent: Agent, message: Message): void {
  const refusal = refusalToDecode(agent, 'the arguments of a message', message[Msg.args]);
  if (!refusal) return;
  // Whether it repeats one that was handled shows only once its arguments are validated.
  const outcome = message[Msg.extras]?.key === undefined ? 'not-handled' : 'unknown';
  throw new DarxError(refusal.code, refusal.message, { outcome });
}

/** Throws unless this server, and the backups if it leads, have room for the open turn's changes. */
export function admitChanges(agent: Agent, demand: Demand): void {
  const { name, services, state, turn, ledger } = agent;
  const { heap } = services.env;
  if (!heap || !turn) return;
  const { bytes } = demand;
  const backup = turn.host?.backupWithoutRoom(bytes);
  const share = turn.host ? Share.growth : Share.copy;
  if (backup === undefined && heap.take(bytes, share, state.spareBytes)) return;
  // What a turn committed before a wait stays even if it fails, so only the rest counts.
  const staged = ledger.record?.stage?.changes;
  const rest = staged ? bytes - state.footprintOf(staged) : Infinity;
  if (rest <= 0 || (rest < SMALL_CHANGE_BYTES && heap.take(rest, Share.copy))) return;
  // What replaces as much is built before that is freed.
  if (!demand.grows() && (bytes < SMALL_CHANGE_BYTES || heap.takeCopy(bytes))) return;
  const what = `what a turn adds to the state of agent "${name}"`;
  if (backup === undefined) throw heap.refusal(what);
  const text = `There is no room for ${what} in the heap of ${backup}, which has a copy. ${WAY_OUT}`;
  throw new DarxError('LIMIT_EXCEEDED', text);
}

/** Whether a backup can apply these entries. */
export function hasRoomFor({ services, state }: Agent, entries: readonly Entry[]): boolean {
  const { heap } = services.env;
  if (!heap) return true;
  let bytes = 0;
  for (const entry of entries) {
    const changes = changesOf(entry);
    if (changes) bytes += state.footprintOf(changes);
  }
  return bytes === 0 || heap.takeCopy(bytes, state.spareBytes);
}

/** For one whole copy of an agent's state. */
export function copyAdmission({ name, services }: Pick<Agent, 'name' | 'services'>): Admission {
  const { heap } = services.env;
  let total = 0;
  return (bytes, spareBytes) => {
    total += bytes;
    if (heap && !heap.takeCopy(bytes, spareBytes, total))
      throw heap.refusal(`the state of agent "${name}"`);
  };
}
