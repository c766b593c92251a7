import { splitName } from '../agent/api/keys.js';
import { suggest } from '../base/suggest.js';
import type { DarxClient } from '../client/client.js';
import type { KeyedTask } from '../client/status.js';
import { labelsFromText } from '../mapping/labels.js';
import type { KeyedPage } from './page/model.js';

const PAGE_SIZE = 10;

interface Search {
  /** `Type/`, the start of a key, and labels as `name=value`. Each may be left out. */
  text: string;
  /** The name of the last agent of the page before, or empty. */
  after: string;
  /** Those that have shards. */
  types: string[];
}

/** It reads one page from the indexes, so it is as quick for any number of agents. */
export async function pageOfKeyed(
  client: DarxClient,
  { text, after, types }: Search,
  signal: AbortSignal,
): Promise<KeyedPage> {
  const named = types.find((type) => text.trimStart().startsWith(`${type}/`));
  const rest = named ? text.trimStart().slice(named.length + 1) : text;
  const words = (rest.match(/(?:"[^"]*"?|[^\s"])+/g) ?? []).map((word) => ({
    isLabel: /^[^"=]+=/.test(word),
    text: word.replaceAll('"', ''),
  }));
  const textsOf = (labels: boolean): string[] =>
    words.filter(({ isLabel }) => isLabel === labels).map((word) => word.text);
  const query = { prefix: textsOf(false).join(' '), labels: labelsFromText(textsOf(true)), signal };

  const last = splitName(after);
  const rows: KeyedTask[] = [];
  for (const type of named ? [named] : types.slice(Math.max(0, types.indexOf(last?.type ?? '')))) {
    const from = type === last?.type ? last.key : undefined;
    for await (const row of client.tasks({ ...query, type, after: from })) {
      if (rows.length === PAGE_SIZE) return { rows, more: true };
      rows.push(row);
    }
  }
  const hint = rows.length === 0 && !named ? typeHint(query.prefix, types) : undefined;
  return { rows, more: false, hint };
}

/** A type that lacks its slash or is misspelt has been taken for the start of a key. */
function typeHint(prefix: string, types: string[]): string {
  if (types.includes(prefix)) return ` For the agents of that type, write "${prefix}/".`;
  const slash = prefix.indexOf('/');
  return slash > 0 ? suggest(prefix.slice(0, slash), types) : '';
}
