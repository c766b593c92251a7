/** Takes a backup's keyed agents to the shards that own their keys here, which may be more or fewer. */
import { evenRanges, hashOf, owns, type HashRange } from '../../agent/shard/shard-name.js';
import type { KeyedPage, KeyedRecord } from '../protocol.js';
import { readKeyedPage, type KeyedPlace, type Source } from './format.js';
import type { Job } from './job.js';

export class KeyedRestore {
  /** Those that were asked for by name are listed, and the others counted. */
  readonly restored = new Set<string>();
  readonly counts = { restored: 0, skipped: 0 };
  private readonly shards = new Map<string, { name: string; range: HashRange }[]>();

  constructor(
    private readonly job: Job,
    private readonly source: Source,
    private readonly places: KeyedPlace[],
  ) {}

  /** Gives each type its shards, if it has none. */
  async prepare(): Promise<void> {
    for (const type of new Set(this.places.map(({ type }) => type))) {
      const [[, names] = [type, []]] = await this.job.ask('keyedTypes', { type, start: true });
      const shards = evenRanges(names.length).map((range, i) => ({ name: names[i] ?? '', range }));
      this.shards.set(type, shards);
    }
  }

  store(): Promise<void> {
    const { job, counts } = this;
    return this.eachPart(async (shard, { type, agents, ended }) => {
      const records = [...agents, ...ended].map(([, record]) => record);
      const bytes = records.reduce((sum, { length }) => sum + length, 0);
      const waiting = new Set(await job.askShard(shard, 'restoreKeys', { agents, ended }, bytes));
      for (const [key] of agents) {
        const name = `${type}/${key}`;
        if (!job.names(name)) counts[waiting.has(key) ? 'restored' : 'skipped']++;
        else if (waiting.has(key)) this.restored.add(name);
      }
      job.advance(agents.length, records);
    });
  }

  wake(): Promise<void> {
    return this.eachPart(async (shard, { agents }) => {
      await this.job.askShard(shard, 'wakeKeys', { keys: agents.map(([key]) => key) });
    });
  }

  /** Reads each page from the file, and gives every shard its part. */
  private eachPart(work: (shard: string, part: KeyedPage) => Promise<void>): Promise<void> {
    const { job } = this;
    return job.each(this.places, async (place) => {
      const page = await readKeyedPage(this.source, place);
      const shards = this.shards.get(page.type) ?? [];
      const parts = new Map<string, KeyedPage>();
      const partFor = ([key]: KeyedRecord): KeyedPage => {
        const hash = hashOf(key);
        const { name = '' } = shards.find(({ range }) => owns(range, hash)) ?? {};
        const part = parts.get(name) ?? { ...page, agents: [], ended: [] };
        parts.set(name, part);
        return part;
      };
      for (const kind of ['agents', 'ended'] as const)
        for (const record of job.wanted(page, kind)) partFor(record)[kind].push(record);
      for (const [shard, part] of parts) {
        job.check();
        await work(shard, part);
      }
    });
  }
}
