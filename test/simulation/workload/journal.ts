/**
 * A journal numbers the tokens that it is sent, so its final state is the order in which it handled
 * them. Every reply, event and mirror that a client ever saw must fit that one order.
 */
import assert from 'node:assert/strict';
import { TaskShell, type DarxClient, type RemoteTask } from 'darx';
import { checkLinearizable, History, type Model } from 'darx/testing';
import { hasCode } from '../../../src/base/assert.js';
import { isKeyed, reach } from './casting.js';
import { request } from './operator.js';
import { allowedRuns, fateOf, type Fate, type Scene, type Stage } from './stage.js';

export class Journal extends TaskShell {
  static override type = 'Journal';
  static readers = ['peek'];
  state = { tokens: [] as string[], draws: new Map<number, number>() };

  append(token: string): number {
    const length = this.state.tokens.push(token);
    this.state.draws.set(length % 4, this.ctx.random() + this.ctx.now());
    this.ctx.publish(token);
    if (isKeyed(this.ctx.name))
      this.ctx.setLabels({ of: this.ctx.key, last: `${length} ${token}` });
    return length;
  }

  async appendLater(token: string): Promise<number> {
    await Promise.resolve();
    return this.append(token);
  }

  appendAndMatter(token: string): number {
    this.ctx.setCriticality(0.5);
    return this.append(token);
  }

  /** Does all that a turn can do, and then takes it back by throwing. */
  spoil(token: string): never {
    this.append(token);
    this.ctx.after(1, 'append', token);
    void this.ctx.findTask<Journal>(this.ctx.name).send.append(token);
    throw Object.assign(new Error('spoiled'), { length: this.state.tokens.length - 1 });
  }

  length(): number {
    return this.state.tokens.length;
  }

  peek(): string {
    return `${this.state.tokens.length} ${this.state.tokens.at(-1)}`;
  }
}

const lengthModel: Model<number, 'append' | 'read', number | undefined> = {
  init: () => 0,
  step(length, input, output) {
    const next = input === 'append' ? length + 1 : length;
    return [output === undefined || output === next, next];
  },
};

interface Append {
  token: string;
  /** Unset if the message went by way of several clients. */
  sender?: DarxClient;
  fate: Fate<number | void>;
}

export async function journalScene(stage: Stage, key: string): Promise<Scene> {
  const { cluster, dice } = stage;
  const journal = await stage.hire(Journal, key);
  const { name } = journal;
  const promotes = isKeyed(name) && stage.startsLate && dice.chance(0.2);
  const history = new History<'append' | 'read', number | undefined>();
  const appends: Append[] = [];
  /** What readers and labels have said: a length and the last token. */
  const sightings: string[] = [];
  /** The greatest length that any reply has shown. */
  let known = 0;
  const audience = dice.chance(0.4) ? await watch(journal) : undefined;

  const handle = (client: DarxClient): RemoteTask<Journal> => {
    const task = reach<Journal>(client, name);
    if (dice.chance(0.1)) return task.with({ timeoutMs: dice.span(1, 3000) });
    if (dice.chance(0.95)) return task;
    const abort = new AbortController();
    cluster.clock.after(dice.span(1, 1000), () => abort.abort());
    return task.with({ signal: abort.signal });
  };

  const record = async <T>(input: 'append' | 'read', message: () => Promise<T>) => {
    let fate!: Promise<Fate<T>>;
    await history.record(input, () => {
      const sent = message();
      fate = fateOf(sent);
      void fate.then(
        (one) => (known = Math.max(known, (one.kind === 'done' && Number(one.reply)) || 0)),
      );
      return sent as Promise<number | undefined>;
    });
    return fate;
  };

  const append = async (sender: DarxClient): Promise<void> => {
    const entry: Append = { token: stage.token(), sender, fate: { kind: 'unknown' } };
    appends.push(entry);
    const task = handle(sender);
    const way = dice.chance(0.25) ? task.send : task.call;
    const plain = dice.chance(0.2) ? 'appendLater' : 'append';
    const handler = promotes && dice.chance(0.1) ? 'appendAndMatter' : plain;
    entry.fate = await record<number | void>('append', () => way[handler](entry.token));
  };

  /** Tries one key from client after client, also after a success. */
  const appendByKey = async (): Promise<void> => {
    const entry: Append = { token: stage.token(), fate: { kind: 'unknown' } };
    appends.push(entry);
    const attempt = async (): Promise<number | undefined> => {
      for (;;) {
        const options = { idempotencyKey: entry.token, timeoutMs: dice.span(20, 5000) };
        const task = reach<Journal>(stage.anyClient(), name).with(options);
        const fate = await fateOf(task.call.append(entry.token).catch(unlessReplyIsDropped));
        if (fate.kind === 'done') return fate.reply;
        await cluster.sleep(100);
      }
    };
    entry.fate = await record('append', attempt);
    await cluster.sleep(dice.span(1, 1000));
    const reply = await attempt();
    if (reply) assert.deepEqual({ kind: 'done', reply }, entry.fate, 'a key has one reply');
  };

  const read = (client: DarxClient) => record('read', () => handle(client).call.length());

  /** A reader may pass a send that is acknowledged, so it is held to the replies of calls. */
  const peek = async (client: DarxClient): Promise<void> => {
    const least = known;
    const fate = await fateOf(handle(client).call.peek());
    if (fate.kind !== 'done') return;
    assert.ok(parseInt(fate.reply) >= least, `a reader of "${name}" is behind a reply of ${least}`);
    known = Math.max(known, parseInt(fate.reply));
    sightings.push(fate.reply);
  };

  /** The index has every label that was acknowledged, and none that may be lost. */
  const lookUp = async (client: DarxClient): Promise<void> => {
    const least = known;
    const list = async (): Promise<void> => {
      const found: string[] = [];
      for await (const { labels } of client.tasks({ type: Journal, labels: { of: key } }))
        found.push(labels.last!);
      assert.ok(found.length <= 1, `"${name}" is listed twice`);
      assert.ok(parseInt(found[0] ?? '0') >= least, `"${name}" is not found by its latest label`);
      sightings.push(...found);
    };
    await request(list().catch(unlessClosed));
  };

  const spoil = (client: DarxClient) =>
    record('read', () =>
      handle(client)
        .call.spoil(stage.token())
        .catch((error: Error & { length: number }) => {
          if (error.message === 'spoiled') return error.length;
          throw error;
        }),
    );

  return {
    agents: [name],
    play() {
      const pauseMs = dice.span(150, 800);
      for (let actors = dice.between(2, 4); actors > 0; actors--) {
        stage.repeat(pauseMs, () => {
          if (dice.chance(0.08)) return appendByKey();
          const client = stage.anyClient();
          if (isKeyed(name) && dice.chance(0.08)) return lookUp(client);
          const burst = Array.from({ length: dice.chance(0.2) ? dice.between(2, 8) : 1 }, () =>
            dice.pick([append, append, append, append, read, peek, spoil])(client),
          );
          return Promise.all(burst);
        });
      }
    },
    async verify() {
      await append(cluster.client);
      await cluster.settled({ tasks: [name] });
      const { tokens } = await journal.readState();
      checkAppends(name, appends, tokens);
      if (isKeyed(name)) await lookUp(cluster.client);
      for (const sighting of sightings) {
        const length = parseInt(sighting);
        assert.equal(sighting, `${length} ${tokens[length - 1]}`, `"${name}" showed lost state`);
      }
      await history.record('read', () => journal.call.length());
      const { ok, explanation } = checkLinearizable(lengthModel, history.operations);
      assert.ok(ok, `"${name}": ${explanation}`);
      await audience?.verify(stage, tokens);
    },
  };
}

function unlessClosed(error: unknown): void {
  if (!hasCode(error, 'CLOSED')) throw error;
}

function unlessReplyIsDropped(error: unknown): undefined {
  if (!hasCode(error, 'ALREADY_HANDLED')) throw error;
}

function checkAppends(name: string, appends: Append[], tokens: string[]): void {
  const places = new Map(tokens.map((token, i) => [token, i + 1]));
  const twice = tokens.find((token, i) => places.get(token) !== i + 1);
  assert.equal(twice, undefined, `"${name}" handled ${twice} twice`);
  const latest = new Map<DarxClient, number>();
  for (const { token, sender, fate } of appends) {
    const place = places.get(token);
    places.delete(token);
    assert.ok(
      allowedRuns(fate).includes(place ? 1 : 0),
      `"${name}" ${place ? 'handled' : 'lacks'} ${token}, which was ${fate.kind}`,
    );
    if (fate.kind === 'done' && fate.reply !== undefined) {
      assert.equal(place, fate.reply, `"${name}" put ${token} at ${place}, but said ${fate.reply}`);
    }
    if (!place || !sender) continue;
    assert.ok(
      place > (latest.get(sender) ?? 0),
      `"${name}" took ${token} out of its sender's order`,
    );
    latest.set(sender, place);
  }
  assert.deepEqual([...places.keys()], [], `"${name}" keeps tokens of turns that threw`);
}

/** A subscriber and a mirror, there from the start. */
async function watch(journal: RemoteTask<Journal>) {
  const events: unknown[] = [];
  const onError = (error: unknown): void => void Promise.reject(error);
  await journal.subscribe(
    (token, serial) => {
      if (events.push(token) !== serial) onError(new Error(`Event ${serial} came out of turn.`));
    },
    { onError },
  );
  const glimpses: [length: number, last: string | undefined][] = [];
  const mirror = await journal.mirror({
    onChange: () => void glimpses.push([mirror.state.tokens.length, mirror.state.tokens.at(-1)]),
    onError,
  });
  return {
    async verify({ cluster }: Stage, tokens: string[]): Promise<void> {
      await cluster.until(() => events.length >= tokens.length);
      assert.deepEqual(events, tokens, `the subscriber of "${journal.name}" saw other events`);
      await mirror.sync();
      assert.deepEqual([...mirror.state.tokens], tokens, `the mirror of "${journal.name}" differs`);
      glimpses.forEach(([length, last], i) => {
        assert.equal(last, tokens[length - 1], `the mirror of "${journal.name}" saw lost state`);
        assert.ok(
          length >= (glimpses[i - 1]?.[0] ?? 0),
          `the mirror of "${journal.name}" went back`,
        );
      });
    },
  };
}
