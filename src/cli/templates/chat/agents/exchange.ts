/** What the agent and the page share. It imports only types, so that it runs in a browser too. */
import type { StepStartUIPart, TextUIPart, ToolUIPart, UIMessageChunk } from 'ai';
import type { Job, JobStatus } from 'darx';

export type Part = TextUIPart | ToolUIPart | StepStartUIPart;

/** A question and its answer. Until `end` is set, the answer is in the job's output. */
export interface Exchange {
  question: string;
  job: string;
  parts: Part[];
  end?: JobStatus['state'];
}

/** Some models use a call's id again, so it is not enough to tell approvals apart. */
export function approvalSignal(index: number, toolCallId: string): string {
  return `approve ${index} ${toolCallId}`;
}

/** Follows a job's output to its end. */
export async function readAnswer(job: Job, onChange?: (parts: Part[]) => void): Promise<Part[]> {
  const chunks = new Map<number, UIMessageChunk>();
  for await (const part of job.output<UIMessageChunk>()) {
    // After a crash the model is asked again, and the half that it had said is taken back.
    if ('retracts' in part) for (const serial of part.retracts) chunks.delete(serial);
    else chunks.set(part.serial, part.value);
    onChange?.(partsOf(chunks.values()));
  }
  return partsOf(chunks.values());
}

function partsOf(chunks: Iterable<UIMessageChunk>): Part[] {
  const parts: Part[] = [];
  const settle = (toolCallId: string, result: object) => {
    const call = parts.findLast((part) => 'toolCallId' in part && part.toolCallId === toolCallId);
    if (call) Object.assign(call, result);
  };
  for (const chunk of chunks) {
    const last = parts.at(-1);
    if (chunk.type === 'start-step') {
      parts.push({ type: 'step-start' });
    } else if (chunk.type === 'text-delta') {
      if (last?.type === 'text') last.text += chunk.delta;
      else parts.push({ type: 'text', text: chunk.delta });
    } else if (chunk.type === 'tool-input-available') {
      const { toolName, toolCallId, input } = chunk;
      parts.push({ type: `tool-${toolName}`, toolCallId, state: 'input-available', input });
    } else if (chunk.type === 'tool-output-available') {
      settle(chunk.toolCallId, { state: 'output-available', output: chunk.output });
    } else if (chunk.type === 'tool-output-error') {
      settle(chunk.toolCallId, { state: 'output-error', errorText: chunk.errorText });
    }
  }
  return parts;
}
