import type { Clock } from '../../base/clock.js';
import { DarxError } from '../../base/errors.js';
import type { Pipe, PipeEvents } from '../../transport/network.js';

class LocalPipe implements Pipe {
  events: PipeEvents | undefined;
  readonly backlog = 0;
  other!: LocalPipe;
  private closed = false;

  constructor(private readonly clock: Clock) {}

  write(frame: Uint8Array): void {
    this.clock.defer(() => this.other.closed || this.other.events?.frame(frame));
  }

  close(): void {
    this.closed = true;
    const error = new DarxError('UNAVAILABLE', 'The connection was closed.');
    this.clock.defer(() => this.other.closed || this.other.events?.closed(error));
  }
}

/** The two ends of a pipe within one process, by which agents reach their neighbours. */
export function localPipes(clock: Clock): [Pipe, Pipe] {
  const [near, far] = [new LocalPipe(clock), new LocalPipe(clock)];
  near.other = far;
  far.other = near;
  return [near, far];
}
