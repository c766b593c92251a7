import type { Address } from '../common/view.js';

/** What one member made of a request. */
export type MemberResponse<Reply> = { readonly member: Address } & (
  | { readonly status: 'value'; readonly value: Reply }
  /** Its handler threw. */
  | { readonly status: 'error'; readonly error: unknown }
  /** It left or was excluded before it answered, or it was no member. */
  | { readonly status: 'suspected' }
  /** It answered, and the request's `filter` turned the answer down. */
  | { readonly status: 'filtered' }
  /** It had not answered when the wait ended. */
  | { readonly status: 'silent' }
);

/** One response for each member that a request was for, in the order of the view or of `to`. */
export class ResponseList<Reply> implements Iterable<MemberResponse<Reply>> {
  private readonly responses: ReadonlyMap<Address, MemberResponse<Reply>>;

  constructor(responses: Iterable<MemberResponse<Reply>> = []) {
    this.responses = new Map(Array.from(responses, (response) => [response.member, response]));
  }

  /** How many members the request was for. */
  get size(): number {
    return this.responses.size;
  }

  /** `undefined` if the request was not for this member. */
  get(member: Address): MemberResponse<Reply> | undefined {
    return this.responses.get(member);
  }

  /** The values of those that gave one. */
  values(): Reply[] {
    return [...this].flatMap((response) => (response.status === 'value' ? [response.value] : []));
  }

  /** The members whose response has this status. */
  membersWith(status: MemberResponse<Reply>['status']): Address[] {
    return [...this].filter((response) => response.status === status).map(({ member }) => member);
  }

  [Symbol.iterator](): IterableIterator<MemberResponse<Reply>> {
    return this.responses.values();
  }
}
