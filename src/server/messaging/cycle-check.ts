/**
 * A call to an agent in its own chain of callers closes a cycle only if each of them still waits.
 * The caller's leader asks them, because the call itself may never reach a full mailbox.
 */
import type { ClosingCall, Delivery } from '../../agent/executor/leader-services.js';
import type { Reply } from '../../agent/ledger/entry.js';
import { cycleError } from '../../agent/turn/steps.js';
import { encodeError } from '../../base/codec.js';
import { DarxError } from '../../base/errors.js';
import { sleep } from '../../base/scope.js';
import type { Router } from '../../client/router.js';

/** A caller that is silent for so long is not known to wait. */
const ANSWER_MS = 1000;
/** A sent call fails at the second look, which leaves the first word to the target's deadlock detector. */
const RECHECK_MS = 2000;

interface CheckedCall extends ClosingCall {
  repeated: boolean;
  timeoutMs: number | undefined;
  send(timeoutMs: number | undefined, done: (reply: Reply) => void): Delivery;
}

export class CycleCheck {
  /** Settles once the turn's latest call to an agent has left or failed, so that none overtakes. */
  private readonly latest = new WeakMap<object, Map<string, Promise<void>>>();

  constructor(private readonly router: Router) {}

  submit(call: CheckedCall, done: (reply: Reply) => void): Delivery {
    const { cycle, scope, timeoutMs } = call;
    const target = cycle[0]!;
    const since = scope.monotonic();
    let delivery: Delivery | undefined;
    let over = false;
    const end = (reply: Reply): void => {
      if (!over) done(reply);
      over = true;
    };
    const send = async (): Promise<void> => {
      const leftMs = timeoutMs && Math.max(1, timeoutMs - (scope.monotonic() - since));
      delivery = call.send(leftMs, end);
      for (let seen = 0; seen < 2;) {
        await sleep(scope, RECHECK_MS);
        if (over) return;
        seen = (await this.closesCycle(call)) ? seen + 1 : 0;
      }
      end([encodeError(cycleError(cycle, 'unknown'))]);
    };
    const check = async (earlier: Promise<void> | undefined): Promise<void> => {
      const expire = (): void => {
        const text = `The call of agent "${target}" timed out after ${timeoutMs} ms, while darx checked it for a cycle of calls. Raise timeoutMs, or make it a send.`;
        end([encodeError(new DarxError('TIMEOUT', text, { outcome: 'not-handled' }))]);
      };
      const timer = timeoutMs && timeoutMs < Infinity ? scope.after(timeoutMs, expire) : undefined;
      const [closes] = await Promise.all([!call.mayRead && this.closesCycle(call), earlier]);
      timer?.cancel();
      if (closes) end([encodeError(cycleError(cycle, 'not-handled'))]);
      else if (!over && !scope.closed) void send();
    };
    // Only the target knows what became of a call that an earlier leader may have sent.
    if (call.repeated) void send();
    else {
      const latest = this.latest.get(scope) ?? new Map<string, Promise<void>>();
      this.latest.set(scope, latest.set(target, check(latest.get(target))));
    }
    return {
      release() {
        over = true;
        delivery?.release();
      },
    };
  }

  private async closesCycle({ cycle, scope, awaited }: ClosingCall): Promise<boolean> {
    const answers = cycle.slice(0, -1).map(async (name, i) => {
      const persistence = { patienceMs: ANSWER_MS, wanted: () => !scope.closed };
      const names = await this.router.askLeader(name, 'awaited', {}, persistence);
      return names.includes(cycle[i + 1]!);
    });
    const waits = await Promise.race([Promise.all(answers), sleep(scope, ANSWER_MS)]).catch(
      () => undefined,
    );
    return (waits?.every(Boolean) ?? false) && awaited();
  }
}
