/**
 * Names one member for as long as it stays in its group, as in `alice#3f9a1c2b`: its name and a
 * random suffix. A member that joins again gets a new address.
 */
export type Address = string;

/** Who is in a group. Every member sees the same views in the same order. */
export interface View {
  /** Counts up from 1. */
  readonly id: number;
  /** Oldest first. */
  readonly members: readonly Address[];
  /** The oldest member. */
  readonly coordinator: Address | undefined;
  /** Those that the view before lacked. */
  readonly joined: readonly Address[];
  /** Those of the view before that left or were excluded. */
  readonly left: readonly Address[];
}

/** @internal A view as it is stored. */
export interface StoredView {
  id: number;
  members: Address[];
  joined: Address[];
  left: Address[];
}

/** @internal */
export function toView({ id, members, joined, left }: StoredView): View {
  return Object.freeze({
    id,
    members: Object.freeze([...members]),
    coordinator: members[0],
    joined: Object.freeze([...joined]),
    left: Object.freeze([...left]),
  });
}

/** The `memberName` that a member joined with. */
export function memberNameOf(address: Address): string {
  return address.replace(/#[^#]*$/, '');
}
