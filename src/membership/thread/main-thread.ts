/** What a worker can do to a main thread that is blocked. V8's inspector interrupts any JavaScript. */
import { systemClock } from '../../base/clock.js';
import { within } from '../../base/scope.js';

/** Native code cannot be interrupted, and never answers in time. */
const ANSWER_MS = 250;
const FRAMES_AT_EACH_END = 3;

const STACK = `(() => {
  const { stackTraceLimit } = Error;
  Error.stackTraceLimit = 200;
  try { return new Error().stack; } finally { Error.stackTraceLimit = stackTraceLimit; }
})()`;

/** Where the main thread is, as `at f (file:1:2), at g (…)`. Empty if that cannot be learnt. */
export async function mainStack(): Promise<string> {
  const frames = String(await evaluate(STACK))
    .split('\n')
    .map((line) => line.trim())
    .filter((line) => /^at .*:\d+/.test(line) && !/node:|<anonymous>:/.test(line));
  frames.splice(FRAMES_AT_EACH_END, frames.length - 2 * FRAMES_AT_EACH_END);
  return frames.join(', ');
}

export function endProcess(): void {
  process.kill(process.pid, 'SIGKILL');
  // The first process of a container ignores a signal from itself.
  void evaluate('process.reallyExit(1)');
}

async function evaluate(expression: string): Promise<unknown> {
  try {
    const { Session } = process.getBuiltinModule('node:inspector/promises');
    const session = new Session();
    session.connectToMainThread();
    const answer = session.post('Runtime.evaluate', { expression });
    return (await within(systemClock, ANSWER_MS, answer).finally(() => session.disconnect()))
      ?.result.value;
  } catch {
    // Node may be built without an inspector, or not be allowed to use it.
    return undefined;
  }
}
