import { DarxError } from '../base/errors.js';

/** A failure to connect in which the host answered that nothing listens at the address. */
export class ConnectionRefused extends DarxError {
  constructor(message: string) {
    super('UNAVAILABLE', message);
  }
}

/** What a credential allows. Only a server may replicate or use the name service. */
export type Access = 'client' | 'server';

/** What a pipe tells its owner. It never calls these from within one of its own methods. */
export interface PipeEvents {
  frame(bytes: Uint8Array): void;
  /** Part of a large frame has come, so the other end lives. */
  progress(): void;
  /** The last event, unless the owner closed the pipe itself. */
  closed(error: DarxError): void;
}

/** Frames in both directions, whole and in order, until it breaks. It may fall silent instead. */
export interface Pipe {
  /** Set by the owner in the same tick of the event loop in which it gets the pipe. */
  events: PipeEvents | undefined;
  /** Bytes written and not yet handed to the operating system. */
  readonly backlog: number;
  /** Frames written before the pipe connects wait for it. A frame may be empty. */
  write(frame: Uint8Array): void;
  /** Frames already written are still delivered, if that is possible promptly. */
  close(): void;
}

export interface Listener {
  /** HOST:PORT, with the port that was bound. */
  readonly address: string;
  /** Also closes every pipe that it accepted. */
  close(): Promise<void>;
}

/** One process's way to the others: gRPC, or the simulator. It holds the process's credentials. */
export interface Network {
  /**
   * A failure to connect comes as `closed`: UNAVAILABLE, or for good UNAUTHENTICATED or
   * INCOMPATIBLE.
   */
  dial(address: string, access: Access): Pipe;
  /** `accept` gets only pipes whose credential grants the access that they ask for. */
  listen(address: string, accept: (pipe: Pipe, access: Access) => void): Promise<Listener>;
}
