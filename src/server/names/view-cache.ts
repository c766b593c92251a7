/** This server's copy of the name service, kept by a watch. */
import { hasCode, messageOf } from '../../base/assert.js';
import type { Env } from '../../base/env.js';
import { DarxError } from '../../base/errors.js';
import { unpack } from '../../base/pack.js';
import { Scope, backoffMs, sleep, within } from '../../base/scope.js';
import type {
  NameRecord,
  NameService,
  NameWatcher,
  SwapResult,
} from '../../naming/name-service.js';
import type { Views, ViewSwap } from '../../replication/group-services.js';
import { decodeView, encodeView } from '../../replication/view/view-format.js';
import type { View } from '../../replication/view/view.js';
import { Continuity, type ContinuityParts } from './continuity.js';
import {
  AGENT_PREFIX,
  CLUSTER_KEY,
  isReservation,
  LOST_NAMES,
  RESERVED,
  SERVER_PREFIX,
  STALE,
  TOMBSTONE_PREFIX,
  type ServerRecord,
} from './name-keys.js';
import { ChurnDetector } from './churn-detector.js';

const CATCH_UP_MS = 200;
const WATCH_LAG_MS = 1000;
const MOST_ENDED = 10_000;

export interface ViewCacheEvents {
  /** `ended` is set if the agent of `old` is proven to have ended. */
  view(view: View | undefined, old: View | undefined, ended: boolean): void;
  tombstone(gid: string): void;
  server(id: string, record: ServerRecord | undefined): void;
  /** The copy has been made anew. */
  reset(): void;
}

export class ViewCache implements Views, NameWatcher {
  readonly views = new Map<string, View>();
  readonly servers = new Map<string, ServerRecord>();
  /** The watch has brought every change up to this revision. */
  revision = 0;
  /** Set while the name service is not the one that this cluster's views are in. */
  mismatch: string | undefined;
  /** Resolves once there is a first copy, or it is known that there will be none. */
  readonly loaded: Promise<void>;
  readonly names: NameService;
  readonly cluster: string;
  readonly continuity: Continuity;
  private readonly env: Env;
  private readonly scope: Scope;
  private readonly waiters = new Map<string, Set<() => void>>();
  /** The revisions at which names were last freed. Up to `blindUntil` any name may have been. */
  private readonly ended = new Map<string, number>();
  private blindUntil = 0;
  /** The names that a start has reserved. */
  private readonly reserved = new Set<string>();
  private remembered: View[] = [];
  private clusterRecord: NameRecord | undefined;
  private readonly churn: ChurnDetector;
  private onLoaded!: () => void;

  constructor(
    parts: ContinuityParts,
    private readonly events: ViewCacheEvents,
  ) {
    const { env } = parts;
    ({ env: this.env, names: this.names, cluster: this.cluster } = parts);
    this.continuity = new Continuity(parts, this);
    this.scope = new Scope(env.clock);
    this.churn = new ChurnDetector(env.clock);
    this.loaded = new Promise((resolve) => (this.onLoaded = resolve));
  }

  get churning(): boolean {
    return this.churn.on;
  }

  /** Takes what this server saw before it started. The first copy must not be older. */
  remember(views: View[]): void {
    this.remembered = views;
  }

  get(name: string): View | undefined {
    return this.views.get(name);
  }

  /** The types of agent that the servers have, each once for every server. */
  types(): string[] {
    return [...this.servers.values()].flatMap(({ types }) => types.map(([name]) => name));
  }

  /** Whether the name has a view or a reservation. */
  isTaken(name: string): boolean {
    return this.views.has(name) || this.reserved.has(name);
  }

  /** Resolves with whether the name has no view. A start that has reserved it must begin again. */
  async release(name: string): Promise<boolean> {
    const record = await this.names.get(AGENT_PREFIX + name);
    if (record && !isReservation(record.value)) return !this.learn(name, record);
    if (record && !(await this.names.swap(record.key, record.revision, undefined)).swapped)
      return false;
    return !(await this.fetch(name));
  }

  /** Asks the name service itself. Rejects with UNAVAILABLE if that is out of reach. */
  async fetch(name: string): Promise<View | undefined> {
    const [record, cluster] = await Promise.all([
      this.names.get(AGENT_PREFIX + name),
      this.names.get(CLUSTER_KEY),
    ]);
    // Only a name service that knows this cluster can say that an agent does not exist.
    if (this.mismatch || !this.isOurs(cluster)) throw new DarxError('UNAVAILABLE', LOST_NAMES);
    return this.learn(name, record);
  }

  async swap(from: View, to: View | null, wanted: () => boolean): Promise<ViewSwap> {
    const { name, revision } = from;
    for (let attempt = 0; !this.scope.closed; attempt++) {
      const result = await this.trySwap(name, revision, to ? encodeView(to) : { ending: from });
      if (result) {
        const stored = this.learn(name, result.record);
        // If the answer to an earlier try was lost, this one fails on our own view.
        if (!to) return { kind: stored ? 'lost' : 'removed' };
        return stored?.nonce === to.nonce ? { kind: 'stored', view: stored } : { kind: 'lost' };
      }
      await sleep(this.scope, backoffMs(attempt, 25, 500));
      if (!wanted()) break;
    }
    return { kind: 'lost' };
  }

  /**
   * The first step of a start: reserves a free name, and resolves with that revision. Resolves
   * with nothing if the name is taken, or an agent of that name may have ended since the revision
   * `asOf`.
   *
   * A start can be held up on its way, here or to the name service, and arrive after another server
   * has answered it and the agent has ended. A name that is free again looks like one that was never
   * taken, so a view replaces only a reservation: once any start has used that, the others fail.
   */
  async reserve(name: string, asOf: number): Promise<number | undefined> {
    const stale = (): boolean => asOf < Math.max(this.blindUntil, this.ended.get(name) ?? 0);
    if (stale()) return undefined;
    const { record } = await this.swapOnce(name, 0, RESERVED);
    if (!record || !isReservation(record.value)) {
      this.learn(name, record);
      return undefined;
    }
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
      const notify = (): void => {
        timer.cancel();
        waiters.delete(notify);
        if (waiters.size === 0) this.waiters.delete(name);
        resolve();
      };
      const timer = this.scope.after(ms, notify);
      this.waiters.set(name, waiters.add(notify));
    });
  }

  reset(records: NameRecord[], revision: number): void {
    const cluster = records.find(({ key }) => key === CLUSTER_KEY);
    if (!this.isOurs(cluster)) return this.noteMismatch();
    if (!this.continuity.load(records) || this.isOlder(records, revision))
      return this.noteMismatch(cluster);
    this.mismatch = undefined;
    this.remembered = [];
    const keys = new Set(records.map(({ key }) => key));
    for (const name of this.views.keys()) {
      if (!keys.has(AGENT_PREFIX + name)) this.apply(AGENT_PREFIX + name, undefined, revision);
    }
    this.reserved.clear();
    for (const id of this.servers.keys())
      if (!keys.has(SERVER_PREFIX + id)) this.setServer(id, undefined);
    for (const record of records) this.apply(record.key, record.value, record.revision);
    this.revision = this.blindUntil = revision;
    this.continuity.accept();
    // A start that failed halfway leaves its reservation. One that is under way just begins again.
    for (const { key, value, revision } of records) {
      if (!key.startsWith(AGENT_PREFIX) || !isReservation(value)) continue;
      this.names.swap(key, revision, undefined).catch(() => {});
    }
    this.onLoaded();
    this.events.reset();
  }

  change(key: string, value: Uint8Array | undefined, revision: number): void {
    if (key === CLUSTER_KEY && !this.isOurs(value && { value })) this.noteMismatch();
    if (this.mismatch || this.scope.closed) return;
    const old = key.startsWith(AGENT_PREFIX) && this.views.get(key.slice(AGENT_PREFIX.length));
    const fate = old && !value && old.revision < revision && this.continuity.fateOfRemoved(old.gid);
    if (fate === 'forgotten') return this.noteMismatch(this.clusterRecord);
    this.revision = Math.max(this.revision, revision);
    this.continuity.change(key, value, revision);
    this.apply(key, value, revision, fate ? fate === 'ended' : undefined);
    if (value && key.startsWith(TOMBSTONE_PREFIX))
      this.events.tombstone(key.slice(TOMBSTONE_PREFIX.length));
  }

  close(): void {
    this.scope.close();
  }

  private isOurs(record: { value: Uint8Array } | undefined): boolean {
    return record !== undefined && Buffer.from(record.value).toString() === this.cluster;
  }

  private apply(
    key: string,
    value: Uint8Array | undefined,
    revision: number,
    ended?: boolean,
  ): void {
    if (key === CLUSTER_KEY) this.clusterRecord = value && { key, value, revision };
    else if (key.startsWith(SERVER_PREFIX)) this.setServer(key.slice(SERVER_PREFIX.length), value);
    else if (key.startsWith(AGENT_PREFIX))
      this.setView(key.slice(AGENT_PREFIX.length), value, revision, ended);
    if (key.startsWith(AGENT_PREFIX) || key.startsWith(SERVER_PREFIX))
      this.continuity.noteChange(revision);
  }

  /** Whether the records undo a view that this server has seen. */
  private isOlder(records: NameRecord[], revision: number): boolean {
    const byKey = new Map(records.map((record) => [record.key, record]));
    const undone = (view: View): boolean => {
      const record = byKey.get(AGENT_PREFIX + view.name);
      if ((record?.revision ?? revision) < view.revision) return true;
      const held =
        record && !isReservation(record.value) && decodeView(record.value, record.revision);
      if (!held || held.gid !== view.gid) return this.continuity.fateOf(view) === 'forgotten';
      return (
        held.epoch < view.epoch || (held.revision === view.revision && held.nonce !== view.nonce)
      );
    };
    // An answer may have brought a view that is newer than the records.
    const known = [...this.views.values()].filter((view) => view.revision <= revision);
    return revision < this.revision || this.remembered.some(undone) || known.some(undone);
  }

  /**
   * Groups with all their replicants carry on under the views that we have, and nothing is discarded.
   * An old copy of the name service is marked as such: servers that know less would act on its views.
   */
  private noteMismatch(stale?: NameRecord): void {
    if (!this.mismatch) this.env.log.error(LOST_NAMES);
    this.mismatch = LOST_NAMES;
    if (!stale) return this.onLoaded();
    // If this fails the link has broken, and the next one begins with a reset.
    void this.names
      .swap(CLUSTER_KEY, stale.revision, Buffer.from(STALE))
      .catch(() => {})
      .then(this.onLoaded);
  }

  private async swapOnce(name: string, expected: number, value: Uint8Array): Promise<SwapResult> {
    const result = await this.trySwap(name, expected, value);
    if (result) return result;
    throw new DarxError('UNAVAILABLE', `The name service has not confirmed agent "${name}".`);
  }

  private async trySwap(
    name: string,
    expected: number,
    to: Uint8Array | { ending: View },
  ): Promise<SwapResult | undefined> {
    if (this.mismatch) return undefined;
    try {
      if ('ending' in to) await this.continuity.writeTombstone(to.ending);
      const value = 'ending' in to ? undefined : to;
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
    const known = this.views.get(name);
    if (known?.revision === record.revision) return known;
    const view = decodeView(record.value, record.revision);
    // Only the watch can tell what has become of an earlier agent of that name.
    if (record.revision <= this.revision || (known && known.gid !== view.gid)) return view;
    this.setView(name, record.value, record.revision);
    const stored = this.views.get(name);
    return stored?.revision === record.revision ? stored : view;
  }

  private setView(
    name: string,
    value: Uint8Array | undefined,
    revision: number,
    ended?: boolean,
  ): void {
    const old = this.views.get(name);
    if (value && isReservation(value)) this.reserved.add(name);
    else this.reserved.delete(name);
    if (!value && this.ended.set(name, revision).size > MOST_ENDED) {
      this.ended.clear();
      this.blindUntil = revision;
    }
    if (this.scope.closed || (old ? old.revision >= revision : !value)) return;
    const view = value && !isReservation(value) ? decodeView(value, revision) : undefined;
    if (view) this.views.set(name, view);
    else this.views.delete(name);
    if (view && old) this.churn.count();
    if (old && old.gid !== view?.gid) ended ??= this.continuity.fateOf(old) === 'ended';
    if (view || old) this.events.view(view, old, ended ?? false);
    for (const notify of this.waiters.get(name) ?? []) notify();
  }

  private setServer(id: string, value: Uint8Array | undefined): void {
    if (this.scope.closed) return;
    const record = value && unpack<ServerRecord>(value);
    if (record) this.servers.set(id, record);
    else this.servers.delete(id);
    this.events.server(id, record);
  }
}
