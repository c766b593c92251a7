import { openClient, type DarxClient } from '../client/client.js';
import type { Backend, Ending, Launch, Life } from './backends/backend.js';
import { Sandbox } from './faults/sandbox.js';
import type { ProcessState } from './options.js';

/** What faults can be aimed at. */
export interface Process {
  readonly id: string;
  readonly state: ProcessState;
  crash(silent: boolean): Promise<void>;
  pause(): void;
  resume(): void;
}

/** A server or the name server, through all its lives. */
export class ServerProcess implements Process {
  readonly id: string;
  state: ProcessState = 'down';
  life: Life | undefined;
  /** Whether its current life has finished starting. */
  serving = false;
  /** Why its last life ended, if by a failure. */
  failure: unknown;
  private restarting: Promise<unknown> = Promise.resolve();
  private starting: Promise<void> | undefined;
  private stopping: Promise<void> | undefined;

  constructor(
    private readonly backend: Backend,
    /** Its `listen` is the address that it last had. */
    readonly launch: Launch,
    private readonly events: { started(): Promise<void>; ended(ending: Ending): void },
  ) {
    this.id = launch.id;
  }

  /**
   * Ends the current life, runs `prepare` and starts another. Resolves once that serves, or has been
   * crashed, and rejects if it fails to start.
   */
  start(prepare?: () => Promise<void>): Promise<void> {
    const launched = this.restarting.then(async () => {
      await this.crash(false);
      await prepare?.();
      return this.begin();
    });
    this.restarting = launched.catch(() => {});
    return (this.starting = launched.then((life) => this.welcome(life)));
  }

  /** Resolves once it serves, and starts it if need be. */
  async revive(): Promise<void> {
    await Promise.allSettled([this.starting, this.stopping]);
    await this.life?.succumb();
    if (this.state === 'down') await this.start();
  }

  async crash(silent: boolean): Promise<void> {
    if (silent) this.life?.crashSilently();
    else await this.life?.release();
  }

  async stop(): Promise<void> {
    this.resume();
    await (this.stopping = this.life?.stop());
  }

  /** Also waits out a restart that is under way. */
  async discard(): Promise<void> {
    await this.crash(false);
    await this.restarting;
    await this.crash(false);
  }

  pause(): void {
    if (this.state !== 'running') return;
    this.life!.pause();
    this.state = 'paused';
  }

  resume(): void {
    if (this.state !== 'paused') return;
    this.life!.resume();
    this.state = 'running';
  }

  private begin(): Life {
    const life = (this.life = this.backend.launch({ ...this.launch }));
    this.state = 'running';
    this.failure = undefined;
    life.onEnd = (ending) => {
      this.state = 'down';
      this.failure = ending.error;
      this.events.ended(ending);
      this.serving = false;
    };
    return life;
  }

  private async welcome(life: Life): Promise<void> {
    const address = await life.started;
    if (this.life !== life) return;
    if (this.failure) throw this.failure;
    if (address === undefined || this.state === 'down') return;
    this.launch.listen = address;
    this.serving = true;
    this.backend.world.conditions.owners.set(address, this.id);
    await this.events.started();
  }
}

/** A client. It always shares the process of the test, in a sandbox. */
export class ClientProcess implements Process {
  client: DarxClient | undefined;
  private readonly sandbox: Sandbox;

  constructor(
    private readonly backend: Backend,
    readonly id: string,
  ) {
    this.sandbox = new Sandbox(backend.world, id);
  }

  get state(): ProcessState {
    const { alive, paused } = this.sandbox;
    return !alive ? 'down' : paused ? 'paused' : 'running';
  }

  async open(addresses: string[], options: Pick<Launch, 'limits' | 'log'>): Promise<DarxClient> {
    const { env, network } = this.backend.client(this.sandbox, options);
    try {
      return (this.client = await openClient(env, this.sandbox.network(network), addresses));
    } catch (error) {
      await this.sandbox.release();
      throw error;
    }
  }

  /** Closing it afterwards tells nobody, and ends the calls that the test still waits for. */
  async crash(silent: boolean): Promise<void> {
    if (this.sandbox.alive) {
      this.sandbox.kill();
      void this.client?.close();
    }
    if (!silent) await this.sandbox.release();
  }

  pause(): void {
    this.sandbox.pause();
  }

  resume(): void {
    this.sandbox.resume();
  }
}
