/**
 * Follows every key in etcd, from session to session. A reset reads all keys in pages at one
 * revision, and the watch starts at the next. A new session goes on where the last one stopped,
 * provided that etcd still has the same history: it may have been compacted, wiped or restored
 * from a backup. To check that, it reads the newest record that it saw again, at that revision.
 */
import { hasCode } from '../base/assert.js';
import type { DarxError } from '../base/errors.js';
import type { EtcdKeys } from './etcd-keys.js';
import { EVENT_DELETE, RANGE, toNumber, type WatchResponse } from './etcd-protocol.js';
import type { EtcdSession } from './etcd-session.js';
import type { NameRecord, NameWatcher } from './name-service.js';

const PAGE_KEYS = 2500;

export class EtcdWatch {
  /** The watcher has every change up to this revision. */
  private revision = 0;
  private witness: NameRecord | undefined;
  private pageKeys = PAGE_KEYS;

  constructor(
    private readonly keys: EtcdKeys,
    private readonly watcher: NameWatcher,
  ) {}

  /** Ends the session if it cannot follow on it. */
  async follow(session: EtcdSession): Promise<void> {
    let all: { records: NameRecord[]; revision: number } | undefined;
    try {
      if (!(await this.canResume(session))) all = await this.readAll(session);
    } catch (error) {
      session.end(error as DarxError);
    }
    if (session.ended) return;
    if (all) this.reset(all.records, all.revision);
    if (!session.ended) this.stream(session);
  }

  private async canResume(session: EtcdSession): Promise<boolean> {
    if (!this.witness) return false;
    const { key, value, revision } = this.witness;
    try {
      const { header, kvs } = await session.call(RANGE, { key: this.keys.encode(key), revision });
      const found = kvs[0] && this.keys.toRecord(kvs[0]);
      if (found?.revision !== revision || toNumber(header.revision) < this.revision) return false;
      return Buffer.compare(found.value, value) === 0;
    } catch (error) {
      if (session.ended) throw error;
      // That revision is compacted, or lies in this etcd's future.
      return false;
    }
  }

  private async readAll(session: EtcdSession) {
    const records: NameRecord[] = [];
    let key = this.keys.first;
    // 0 asks for the latest.
    let revision = 0;
    for (;;) {
      const request = { key, rangeEnd: this.keys.end, limit: this.pageKeys, revision };
      const page = await session.call(RANGE, request).catch((error: unknown) => {
        if (hasCode(error, 'TOO_LARGE')) this.pageKeys = Math.ceil(this.pageKeys / 4);
        throw error;
      });
      revision ||= toNumber(page.header.revision);
      for (const one of page.kvs) records.push(this.keys.toRecord(one));
      if (!page.more) return { records, revision };
      key = Buffer.concat([page.kvs.at(-1)!.key, Buffer.alloc(1)]);
    }
  }

  private reset(records: NameRecord[], revision: number): void {
    this.revision = revision;
    this.witness = undefined;
    for (const record of records) {
      if (record.revision > (this.witness?.revision ?? 0)) this.witness = record;
    }
    this.watcher.reset(records, revision);
  }

  private stream(session: EtcdSession): void {
    const { first: key, end: rangeEnd } = this.keys;
    const createRequest = { key, rangeEnd, startRevision: this.revision + 1, fragment: true };
    // A fragment can end within a revision. Only whole ones are passed on, so that a new session
    // can start at the next.
    let events: WatchResponse['events'] = [];
    const watch = session.watch({ createRequest }, (response) => {
      if (toNumber(response.compactRevision) > 0) {
        watch.cancel();
        this.witness = undefined;
        void this.follow(session);
        return;
      }
      if (response.canceled) {
        return session.end(session.error(`it ended the watch (${response.cancelReason})`));
      }
      for (const event of response.events) events.push(event);
      if (response.fragment) return;
      const whole = events;
      events = [];
      this.deliver(whole);
    });
  }

  private deliver(events: WatchResponse['events']): void {
    for (const { type, kv } of events) {
      const record = this.keys.toRecord(kv);
      const removed = type === EVENT_DELETE;
      this.revision = record.revision;
      if (!removed) this.witness = record;
      this.watcher.change(record.key, removed ? undefined : record.value, record.revision);
    }
  }
}
