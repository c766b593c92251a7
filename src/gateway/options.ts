import { checkCount, checkKeys, invalid } from '../base/check.js';

/** What a page asks to do. */
export interface Access {
  /** For its headers and cookies. Its body has been read. */
  request: Request;
  /** `job` is a look at a job's status, output or result. */
  action: 'call' | 'send' | 'begin' | 'job' | 'cancel' | 'signal' | 'subscribe' | 'mirror';
  /** The agent's name. */
  name: string;
  /** The parts of a name of the form `Type/key`. */
  type: string | undefined;
  key: string | undefined;
  /** The handler of a `call`, `send` or `begin`, or the name of a `signal`. */
  handler: string | undefined;
}

/** The terms on which an action is allowed. */
export interface Grant<State = Record<string, unknown>> {
  /** Who asks. Handlers see it as `ctx.caller`, and it owns the jobs and idempotency keys. */
  caller?: string | undefined;
  /**
   * What a mirror shows, in place of the whole state. It runs after each change, on a frozen copy,
   * and must be synchronous. It does not apply to replies, events or output.
   */
  view?: ((state: State) => unknown) | undefined;
  /** Allows a `job` or `cancel` whoever has begun the job. By default only its own caller may. */
  anyJob?: boolean | undefined;
}

/** The bounds and intervals of a gateway. docs/browsers.md says what happens past each. */
export interface GatewayLimits {
  /** The body of one request. */
  bodyBytes: number;
  /** The bodies of all requests that are open. */
  openBodiesBytes: number;
  /** Requests that are open, event streams included. */
  requests: number;
  /** Subscriptions, mirrors and readers of jobs on one event stream. */
  subscriptions: number;
  /** How long a page may read nothing of what waits for it, or send nothing more of a body. */
  stallMs: number;
  /** How often `authorize` is asked again about all that an event stream carries. */
  reauthorizeMs: number;
}

type Verdict<State> = Grant<State> | boolean | null | undefined | '' | 0;

/** Options of `gateway`. `State` is the type that `view` is given. */
export interface GatewayOptions<State = Record<string, unknown>> {
  /**
   * Asked before each action. Only `true` or a grant allows it. If it gives anything else, throws or
   * is missing, the action fails with FORBIDDEN.
   */
  authorize?: (access: Access) => Verdict<State> | Promise<Verdict<State>>;
  /** The path under which it is mounted. By default it answers under any. */
  basePath?: string;
  /** Other origins whose pages may use it, such as `https://app.example.com`. */
  origins?: readonly string[];
  limits?: Partial<GatewayLimits>;
  /** Gets what `authorize` or `view` throws, and failures whose causes a page is not told. The default logs them. */
  onError?: (error: unknown) => void;
}

const MiB = 1024 * 1024;
const LONGEST_TIMER_MS = 2 ** 31 - 1;

const DEFAULT_LIMITS: GatewayLimits = {
  bodyBytes: MiB,
  openBodiesBytes: 128 * MiB,
  requests: 10_000,
  subscriptions: 100,
  stallMs: 30_000,
  reauthorizeMs: 30_000,
};

/** @internal */
export type Settings = ReturnType<typeof settingsOf>;

/** @internal */
export function settingsOf(options: GatewayOptions<unknown>) {
  const known = ['authorize', 'basePath', 'origins', 'limits', 'onError'];
  const {
    authorize = () => false,
    onError = (error: unknown) => console.error('darx gateway:', error),
    basePath,
    origins = [],
    limits: changes = {},
  } = checkKeys('Gateway options', options, known);
  if (typeof authorize !== 'function') throw invalid('authorize', 'a function', authorize);
  if (typeof onError !== 'function') throw invalid('onError', 'a function', onError);
  if (basePath !== undefined && (typeof basePath !== 'string' || !/^(\/|$)/.test(basePath)))
    throw invalid('basePath', 'a path such as "/darx"', basePath);
  if (!Array.isArray(origins)) throw invalid('origins', 'an array', origins);
  for (const origin of origins) {
    if (typeof origin !== 'string' || !/^[a-z][\w+.-]*:\/\/[^/*A-Z\s]+$/.test(origin))
      throw invalid('An origin', 'a scheme and a host, as in "https://app.example.com"', origin);
  }
  const limits = { ...DEFAULT_LIMITS };
  for (const [key, value] of Object.entries(checkKeys('Limits', changes, Object.keys(limits)))) {
    if (value !== undefined)
      limits[key as keyof GatewayLimits] = checkCount(`limits.${key}`, value, 1, LONGEST_TIMER_MS);
  }
  const report = (error: unknown): void => {
    try {
      onError(error);
    } catch (second) {
      console.error('darx gateway: onError threw:', second);
    }
  };
  return { authorize, report, basePath: basePath?.replace(/\/+$/, ''), origins, limits };
}
