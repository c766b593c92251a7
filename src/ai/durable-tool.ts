import type { FlexibleSchema, Tool } from 'ai';
import type { EffectOptions, TaskContext } from '../agent/api/task-context.js';
import { invalid } from '../base/check.js';
import { checkContext, eitherSignal } from './durable.js';

/** A tool of the AI SDK whose `execute` is also given an idempotency key. */
export type DurableToolDefinition<Input, Output> = Omit<Tool, 'inputSchema' | 'execute'> & {
  inputSchema: FlexibleSchema<Input>;
  execute?: (
    input: Input,
    options: Parameters<NonNullable<Tool['execute']>>[1] & {
      /** The same on every attempt and every leader. Pass it on, so that a repeat does no harm. */
      idempotencyKey: string;
      /** Aborted as an effect's signal is. */
      abortSignal: AbortSignal;
    },
  ) => AsyncIterable<Output> | PromiseLike<Output> | Output;
};

/**
 * Makes each call of a tool an effect, for a tool that reaches outside the cluster. It runs on the
 * leader only, and a replay gets its recorded result or error. It may not change `state` or use `ctx`.
 * If the leader is lost while it runs, it runs again under the same key.
 *
 * @example
 * ```ts
 * const weather = durableTool(this.ctx, {
 *   inputSchema: z.object({ city: z.string() }),
 *   execute: ({ city }, { abortSignal }) => forecast(city, abortSignal),
 * });
 * ```
 */
export function durableTool<Input, Output>(
  ctx: TaskContext,
  tool: DurableToolDefinition<Input, Output>,
  options?: EffectOptions,
): Tool<Input, Output> {
  checkContext(ctx);
  const run = tool?.execute?.bind(tool);
  if (!run) throw invalid('A durable tool', 'a tool with an execute function', tool);
  const execute = (input: Input, call: Parameters<typeof run>[1]): Promise<Output> =>
    ctx.effect(
      // With the call's id in the label, a replay cannot give one call the result of another.
      `tool ${call.toolCallId.replace(/[^\w-]/g, '').slice(0, 64)}`,
      ({ idempotencyKey, signal }) => {
        const abortSignal = eitherSignal(signal, call.abortSignal);
        return lastOf(run(input, { ...call, idempotencyKey, abortSignal }));
      },
      options,
    );
  return { ...tool, execute } as Tool as Tool<Input, Output>;
}

/** A tool may yield preliminary results before its final one. */
async function lastOf<Output>(
  result: AsyncIterable<Output> | PromiseLike<Output> | Output,
): Promise<Output> {
  if (!(Symbol.asyncIterator in Object(result))) return result as Output;
  let last: Output | undefined;
  for await (const one of result as AsyncIterable<Output>) last = one;
  return last as Output;
}
