/** What goes to and comes from a handler, as JSON. No protocol is assumed. */
import { fromTaggedJson, toTaggedJson } from './tagged-json.js';

type Part = { serial: number; value: unknown } | { serial: number; retracts: number[] };

export function argsFromJson(args: unknown[]): unknown[] {
  return args.map((arg, i) => fromTaggedJson(arg, `args[${i}]`));
}

export function replyToJson(reply: unknown): { result?: unknown } {
  return reply === undefined ? {} : { result: toTaggedJson(reply) };
}

export function partToJson(part: Part): Part {
  return 'retracts' in part ? part : { serial: part.serial, value: toTaggedJson(part.value) };
}

export function eventToJson(event: unknown, serial: number): { serial: number; event: unknown } {
  return { serial, event: toTaggedJson(event) };
}
