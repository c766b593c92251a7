/** Which replicant of which agent, and where. */
export interface ReplicantInfo {
  readonly agent: string;
  readonly server: string;
  /** Its server's zone as the view records it, which it does where a subclass is in use. */
  readonly zone?: string;
  /** Counts up through the group's life. It is 0 for a joiner, which has none yet. */
  readonly number: number;
  /** A joiner gets entries, but no commit waits for it and it cannot take over. */
  readonly role: 'leader' | 'backup' | 'joiner';
}

/** What a strategy spreads: the entries that the leader made in one tick of its event loop. */
export interface DarxMessage {
  readonly epoch: number;
  readonly firstIndex: number;
  readonly lastIndex: number;
  /** The entries, with each turn as its changes to the state. */
  readonly changes: Uint8Array;
  /** The entries, with each turn as its message and recorded inputs, if they were kept. */
  readonly inputs: Uint8Array | undefined;
}

/** A strategy's hold on another replicant. Only a leader's handles reach anyone. */
export interface TaskShellHandle {
  readonly info: ReplicantInfo;
  /** The last entry that the replicant is known to hold, or -1. */
  readonly acknowledged: number;
  readonly reachable: boolean;
  /** Has the replicant brought up to this message, in this form, as fast as it takes entries. */
  deliver(message: DarxMessage, form: 'changes' | 'inputs'): void;
  /** Stops feeding the replicant. */
  close(): void;
}
