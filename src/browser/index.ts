/** The public API of `darx/browser`. Nothing that it loads may need Node. */
export type { CallOptions } from '../agent/api/calls.js';
export type { Job, JobStatus, OutputPart } from '../agent/api/job.js';
export { DarxError, type ErrorCode } from '../base/errors.js';
export type { Subscription } from '../client/subscription.js';
export { connect, type BrowserClient } from './connect.js';
export type { ConnectOptions } from './link.js';
export type { Mirror } from './mirror.js';
export type { RemoteTask } from './remote-task.js';

import { DarxError } from '../base/errors.js';
import { keepNames } from '../class-names.js';
import { connect } from './connect.js';

keepNames({ DarxError, connect });
