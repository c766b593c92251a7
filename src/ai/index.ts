/**
 * `darx/ai` runs the AI SDK inside a handler. It imports only types from `ai`, so it works with
 * whichever copy and version the application has. Whatever is exported here is promised for good.
 */
export { durable, type DurableOptions } from './durable.js';
export { durableTool, type DurableToolDefinition } from './durable-tool.js';
export { uiMessageStream, type UIMessageStreamOptions } from './ui-message-stream.js';
