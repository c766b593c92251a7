// One request, from its caller's side. Whom it is for is settled when the request itself comes back in
// the channel's stream: exactly the members of the view at that place receive it.
import { ResponseList, type MemberResponse } from './responses.js';
import type { Address } from '../common/view.js';

export interface Audience {
  to: readonly Address[] | undefined;
  exclude: readonly Address[] | undefined;
}

/** `id` is absent if no response is wanted. */
export type RequestEnvelope = Audience & { id: number | undefined; body: Uint8Array };
export type ResponseEnvelope = { id: number } & ({ value: unknown } | { error: Uint8Array });

export function isFor({ to, exclude }: Audience, member: Address): boolean {
  return (to?.includes(member) ?? true) && !exclude?.includes(member);
}

export class GroupRequest<Reply> {
  private responses: Map<Address, MemberResponse<Reply>> | undefined;
  private silent = 0;
  private answers = 0;

  constructor(
    private readonly audience: Audience,
    private readonly mode: 'first' | 'majority' | 'all',
    private readonly filter: ((response: MemberResponse<Reply>) => boolean) | undefined,
  ) {}

  get complete(): boolean {
    if (!this.responses) return false;
    const majority = Math.floor(this.responses.size / 2) + 1;
    const needed = { first: 1, majority, all: Infinity }[this.mode];
    return this.silent === 0 || this.answers >= needed;
  }

  begin(members: readonly Address[]): void {
    if (this.responses) return;
    const targets = (this.audience.to ?? members).filter((one) => isFor(this.audience, one));
    this.responses = new Map(targets.map((member) => [member, { member, status: 'silent' }]));
    this.silent = this.responses.size;
    this.suspect(targets.filter((member) => !members.includes(member)));
  }

  suspect(members: readonly Address[]): void {
    for (const member of members) this.record({ member, status: 'suspected' });
  }

  answer(response: MemberResponse<Reply>): void {
    if (this.filter?.(response) ?? true) this.answers += Number(this.record(response));
    else this.record({ member: response.member, status: 'filtered' });
  }

  list(): ResponseList<Reply> {
    return new ResponseList(this.responses?.values());
  }

  private record(response: MemberResponse<Reply>): boolean {
    if (this.responses?.get(response.member)?.status !== 'silent') return false;
    this.responses.set(response.member, response);
    this.silent--;
    return true;
  }
}
