/** This server's copy of the name service, kept by a watch. */
import { hasCode, messageOf } from '../base/assert.js';
import type { Env } from '../base/env.js';
import { DarxError } from '../base/errors.js';
import { unpack } from '../base/pack.js';
import { Scope, backoffMs, sleep, within } from '../base/scope.js';
import type { NameRecord, NameService, NameWatcher, SwapResult } from '../naming/name-service.js';
import type { Views } from '../replication/site.js';
import { decodeView, encodeView } from '../replication/view-format.js';
import type { View } from '../replication/view.js';
import {
  AGENT_PREFIX,
  CLUSTER_KEY,
  isReservation,
  LOST_NAMES,
  RESERVED,
  SERVER_PREFIX,
  STALE,
  type ServerRecord,
} from './name-keys.js';
import { Rush } from './rush.js';

const CATCH_UP_MS = 200;
const WATCH_LAG_MS = 1000;
const MOST_ENDED = 10_000;

export interface DirectoryEvents {
  view(name: string, view: View | undefined, old: View | undefined): void;
  server(id: string, record: ServerRecord | undefined): void;
  /** The copy has been made anew. */
  reset(): void;
}

export class Directory implements Views, NameWatcher {
  readonly views = new Map<string, View>();
  readonly servers = new Map<string, ServerRecord>();
  /** The watch has brought every change up to this revision. */
  revision = 0;
  /** Set while the name service is not the one that this cluster's views are in. */
  estranged: string | undefined;
  /** Resolves once there is a first copy, or it is known that there will be none. */
  readonly loaded: Promise<void>;
  /** What this server saw before it started. The first copy must not be older. */
  remembered: View[] = [];
  private readonly scope: Scope;
  private readonly waiters = new Map<string, Set<() => void>>();
  /** The revisions at which names were last freed. Up to `blindUntil` any name may have been. */
  private readonly ended = new Map<string, number>();
  private blindUntil = 0;
  private readonly gauge: Rush;
  private onLoaded!: () => void;

  constructor(
    private readonly env: Env,
    readonly names: NameService,
    readonly cluster: string,
    private readonly events: DirectoryEvents,
  ) {
    this.scope = new Scope(env.clock);
    this.gauge = new Rush(env.clock);
    this.loaded = new Promise((resolve) => (this.onLoaded = resolve));
  }

  get rush(): boolean {
    return this.gauge.on;
  }

  get(name: string): View | undefined {
    return this.views.get(name);
  }

  /** Asks the name service itself. Rejects with UNAVAILABLE if that is out of reach. */
  async fetch(name: string): Promise<View | undefined> {
    const [record, cluster] = await Promise.all([
      this.names.get(AGENT_PREFIX + name),
      this.names.get(CLUSTER_KEY),
    ]);
    // Only a name service that knows this cluster can say that an agent does not exist.
    if (this.estranged || !this.isOurs(cluster)) throw new DarxError('UNAVAILABLE', LOST_NAMES);
    return this.learn(name, record);
  }

  async swap(
    { name, revision }: View,
    to: View | null,
    wanted: () => boolean,
  ): Promise<View | null | undefined> {
    for (let attempt = 0; !this.scope.closed; attempt++) {
      const result = await this.trySwap(name, revision, to ? encodeView(to) : undefined);
      if (result) {
        const stored = this.learn(name, result.record);
        // If the answer to an earlier try was lost, this one fails on our own view.
        if (!to) return stored ? undefined : null;
        return stored?.nonce === to.nonce ? stored : undefined;
      }
      await sleep(this.scope, backoffMs(attempt, 25, 500));
      if (!wanted()) break;
    }
    return undefined;
  }

  /**
   * The first step of a start: marks a free name, and resolves with the mark's revision. Resolves
   * with nothing if the name is taken, or an agent of that name may have ended since the revision
   * `asOf`.
   *
   * A start can be held up on its way, here or to the name service, and arrive after another server
   * has answered it and the agent has ended. A name that is free again looks like one that was never
   * taken, so a view replaces only a mark: once any start has used that, the others fail.
   */
  async reserve(name: string, asOf: number): Promise<number | undefined> {
    const stale = (): boolean => asOf < Math.max(this.blindUntil, this.ended.get(name) ?? 0);
    if (stale()) return undefined;
    const { record } = await this.swapOnce(name, 0, RESERVED);
    if (!record || !isReservation(record.value)) return void this.learn(name, record);
    if (this.revision < record.revision) await this.nextChange(name, WATCH_LAG_MS);
    return this.revision < record.revision || stale() ? undefined : record.revision;
  }

  /**
   * As `swap`, in place of a reservation. After UNAVAILABLE the view may exist or yet appear, so its
   * replicants must stay.
   */
  async create(view: View, reservation: number): Promise<View | undefined> {
    const result = await this.swapOnce(view.name, reservation, encodeView(view));
    const stored = this.learn(view.name, result.record);
    return result.swapped ? stored : undefined;
  }

  /**
   * Brings the copy up to the present, if the name service answers soon. It sends its changes and
   * its answers in order, or nearly so.
   */
  async catchUp(): Promise<void> {
    await within(
      this.scope,
      CATCH_UP_MS,
      this.names.get(CLUSTER_KEY).catch(() => {}),
    );
  }

  /** Resolves when the agent's view changes, or after `ms`. */
  nextChange(name: string, ms: number): Promise<void> {
    return new Promise((resolve) => {
      const waiters = this.waiters.get(name) ?? new Set();
      const wake = (): void => {
        timer.cancel();
        waiters.delete(wake);
        if (waiters.size === 0) this.waiters.delete(name);
        resolve();
      };
      const timer = this.scope.after(ms, wake);
      this.waiters.set(name, waiters.add(wake));
    });
  }

  reset(records: NameRecord[], revision: number): void {
    const cluster = records.find(({ key }) => key === CLUSTER_KEY);
    if (!this.isOurs(cluster)) return void this.estrange();
    if (this.isOlder(records, revision)) return void this.estrange(cluster);
    this.estranged = undefined;
    this.remembered = [];
    const keys = new Set(records.map(({ key }) => key));
    for (const name of this.views.keys()) {
      if (!keys.has(AGENT_PREFIX + name)) this.setView(name, undefined, revision);
    }
    for (const id of this.servers.keys())
      if (!keys.has(SERVER_PREFIX + id)) this.setServer(id, undefined);
    for (const record of records) this.change(record.key, record.value, record.revision);
    this.revision = this.blindUntil = revision;
    // A start that failed halfway leaves its reservation. One that is under way just begins again.
    for (const { key, value, revision } of records) {
      if (!key.startsWith(AGENT_PREFIX) || !isReservation(value)) continue;
      this.names.swap(key, revision, undefined).catch(() => {});
    }
    this.onLoaded();
    this.events.reset();
  }

  change(key: string, value: Uint8Array | undefined, revision: number): void {
    if (key === CLUSTER_KEY && !this.isOurs(value && { value })) void this.estrange();
    if (this.estranged) return;
    this.revision = Math.max(this.revision, revision);
    if (key.startsWith(AGENT_PREFIX)) this.setView(key.slice(AGENT_PREFIX.length), value, revision);
    else if (key.startsWith(SERVER_PREFIX)) this.setServer(key.slice(SERVER_PREFIX.length), value);
  }

  close(): void {
    this.scope.close();
  }

  private isOurs(record: { value: Uint8Array } | undefined): boolean {
    return record !== undefined && Buffer.from(record.value).toString() === this.cluster;
  }

  private isOlder(records: NameRecord[], revision: number): boolean {
    const revisions = new Map(records.map((record) => [record.key, record.revision]));
    const undone = (view: View): boolean =>
      (revisions.get(AGENT_PREFIX + view.name) ?? revision) < view.revision;
    return revision < this.revision || this.remembered.some(undone);
  }

  /**
   * Whole groups carry on under the views that we have, and nothing is discarded. An old copy of the
   * name service is marked as such: servers that know less would act on its views, and its revisions
   * would soon pass those that give it away.
   */
  private async estrange(stale?: NameRecord): Promise<void> {
    if (!this.estranged) this.env.log.error(LOST_NAMES);
    this.estranged = LOST_NAMES;
    // If this fails the link has broken, and the next one begins with a reset.
    if (stale)
      await this.names.swap(CLUSTER_KEY, stale.revision, Buffer.from(STALE)).catch(() => {});
    this.onLoaded();
  }

  private async swapOnce(name: string, expected: number, value: Uint8Array): Promise<SwapResult> {
    const result = await this.trySwap(name, expected, value);
    if (result) return result;
    throw new DarxError('UNAVAILABLE', `The name service has not confirmed agent "${name}".`);
  }

  private async trySwap(
    name: string,
    expected: number,
    value: Uint8Array | undefined,
  ): Promise<SwapResult | undefined> {
    if (this.estranged) return undefined;
    try {
      const result = await this.names.swap(AGENT_PREFIX + name, expected, value);
      // A name service that has lost its data has not outranked anyone.
      if (!result.swapped && !result.record) await this.fetch(name);
      return result;
    } catch (error) {
      if (!hasCode(error, 'UNAVAILABLE', 'CLOSED')) {
        this.env.log.error(`Cannot change the view of "${name}": ${messageOf(error)}`);
      }
      return undefined;
    }
  }

  /** Takes in what an answer says, unless the watch has already passed it. */
  private learn(name: string, record: NameRecord | undefined): View | undefined {
    if (!record || isReservation(record.value)) return undefined;
    if (record.revision > this.revision) this.setView(name, record.value, record.revision);
    const known = this.views.get(name);
    return known?.revision === record.revision ? known : decodeView(record.value, record.revision);
  }

  private setView(name: string, value: Uint8Array | undefined, revision: number): void {
    const old = this.views.get(name);
    if (!value && this.ended.set(name, revision).size > MOST_ENDED) {
      this.ended.clear();
      this.blindUntil = revision;
    }
    if (this.scope.closed || (old ? old.revision >= revision : !value)) return;
    const view = value && !isReservation(value) ? decodeView(value, revision) : undefined;
    if (view) this.views.set(name, view);
    else this.views.delete(name);
    if (view && old) this.gauge.count();
    if (view || old) this.events.view(name, view, old);
    for (const wake of this.waiters.get(name) ?? []) wake();
  }

  private setServer(id: string, value: Uint8Array | undefined): void {
    if (this.scope.closed) return;
    const record = value && unpack<ServerRecord>(value);
    if (record) this.servers.set(id, record);
    else this.servers.delete(id);
    this.events.server(id, record);
  }
}
