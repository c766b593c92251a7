/** The public API of `darx/gateway`. Whatever is exported here is promised for good. */
export { gateway } from './gateway.js';
export { toNodeHandler } from './node-handler.js';
export type { Access, GatewayLimits, GatewayOptions, Grant } from './options.js';
