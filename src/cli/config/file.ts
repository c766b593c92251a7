/**
 * Reads darx.yaml, or JSON, which is YAML too. It walks the syntax tree and not the parsed value,
 * because only the tree knows each key's line and each scalar's text as it was typed.
 */
import { readFileSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import * as yaml from 'yaml';
import { messageOf } from '../../base/assert.js';
import { suggest } from '../../base/suggest.js';
import { usageError } from '../failure.js';
import { decodeText } from './decode.js';
import {
  SECRET_VARIABLES,
  SETTINGS,
  TASK_KEYS,
  type Key,
  type TaskEntry,
  type Values,
} from './settings.js';
import type { Reader } from './values.js';

export interface ConfigFile {
  values: Values;
  tasks: TaskEntry[];
}

/** One key of a map, and what stands after it. */
interface Field {
  name: string;
  /** From the top of the file, such as `tasks[0].name`. */
  path: string;
  /** The file and the line. */
  where: string;
  node: unknown;
}

/** Throws INVALID_ARGUMENT with the file, the line and the key. */
export function readConfigFile(file: string): ConfigFile {
  let bytes: Uint8Array;
  try {
    bytes = readFileSync(file);
  } catch (error) {
    throw usageError(`Cannot read the config file ${file}: ${messageOf(error)}`);
  }
  return new ConfigReader(file, decodeText(bytes, file)).read();
}

class ConfigReader {
  private readonly lines = new yaml.LineCounter();
  private readonly document: yaml.Document;
  private readonly config: ConfigFile = { values: {}, tasks: [] };

  constructor(
    private readonly file: string,
    private readonly text: string,
  ) {
    this.document = yaml.parseDocument(text, {
      lineCounter: this.lines,
      prettyErrors: false,
      logLevel: 'error',
    });
  }

  read(): ConfigFile {
    const [problem] = [...this.document.errors, ...this.document.warnings];
    if (problem) {
      const cause =
        problem.code === 'MULTIPLE_DOCS' ? 'The file must hold one document' : problem.message;
      // Text copied from a web page can hold this character, which cannot be seen.
      const odd = this.text.includes('\u00a0') ? ' Replace the no-break spaces in the file.' : '';
      const fence = /^```/m.test(this.text) ? ' Remove the ``` lines of Markdown.' : '';
      throw usageError(`${this.at(problem.pos[0])}: ${cause}.${odd}${fence}`);
    }
    this.readSection({ name: '', path: '', where: this.at(0), node: this.document.contents });
    return this.config;
  }

  private readSection(section: Field): void {
    const prefix = section.path && `${section.path}.`;
    const names = [...Object.keys(SETTINGS), 'tasks']
      .filter((key) => key.startsWith(prefix))
      .map((key) => key.slice(prefix.length).split('.')[0]!);
    for (const field of this.fields(section, names)) {
      if (field.path === 'tasks') this.readTasks(field);
      else if (!(field.path in SETTINGS)) this.readSection(field);
      else {
        const value = this.value<unknown>(field, SETTINGS[field.path as Key].read);
        Object.assign(this.config.values, { [field.path]: value });
      }
    }
  }

  private readTasks(list: Field): void {
    if (isEmpty(list.node)) return;
    if (!yaml.isSeq(list.node)) fail(list, 'must be a list, with a "-" before each task');
    for (const [index, node] of list.node.items.entries()) {
      const item = { ...list, path: `tasks[${index}]`, ...this.locate(node) };
      const task = this.readTask(item);
      const twin = this.config.tasks.find(({ name }) => name === task.name);
      if (twin) fail(item, `has the same name as the task at ${twin.where}`);
      this.config.tasks.push(task);
    }
  }

  private readTask(item: Field): TaskEntry {
    const task: Partial<TaskEntry> = { where: item.where };
    for (const field of this.fields(item, [...Object.keys(TASK_KEYS), 'input'])) {
      const reader = TASK_KEYS[field.name as keyof typeof TASK_KEYS] as Reader<unknown> | undefined;
      Object.assign(task, { [field.name]: reader ? this.value(field, reader) : this.data(field) });
    }
    const { name, type } = task;
    if (name === undefined || type === undefined) fail(item, 'needs a name and a type');
    if (task.updateEveryMs !== undefined && (task.strategy ?? 'passive') !== 'passive') {
      fail(item, 'has updateEveryMs, which only the passive strategy takes');
    }
    return { ...task, name, type };
  }

  private fields(map: Field, known: string[]): Field[] {
    if (isEmpty(map.node)) return [];
    if (!yaml.isMap(map.node)) fail(map, 'must hold keys and values, such as "key: value"');
    return map.node.items.map(({ key, value }) => {
      const name = String(key);
      const path = map.path ? `${map.path}.${name}` : name;
      const field = { name, path, where: this.locate(key).where, node: this.locate(value).node };
      if (!known.includes(name)) {
        throw usageError(`${field.where}: unknown key "${path}".${keyHint(field, known)}`);
      }
      return field;
    });
  }

  private value<T>(field: Field, reader: Reader<T>): T {
    const nodes = 'list' in reader && yaml.isSeq(field.node) ? field.node.items : [field.node];
    const texts = nodes.map((one) => {
      const { node } = this.locate(one);
      if (isEmpty(node)) fail(field, 'has no value. Give it one, or remove the key');
      if (!yaml.isScalar(node)) fail(field, 'must be a single value');
      // YAML joins a line that is indented too far onto the one before.
      if (node.type === 'PLAIN' && this.at(node.range![0]) !== this.at(node.range![1])) {
        fail(field, 'runs on into the next line. Check its indentation');
      }
      return node.source ?? String(node.value);
    });
    const label = `${field.where}: ${field.path}`;
    return reader(texts.join(','), { label, folder: dirname(resolve(this.file)) });
  }

  /** Free-form data, where only YAML can say what type a scalar has. */
  private data(field: Field): unknown {
    if (!yaml.isNode(field.node)) return null;
    yaml.visit(field.node, {
      Scalar: (_, node) => {
        const digits = node.source ?? '';
        if (typeof node.value !== 'number' || !/^[-+]?\d+$/.test(digits)) return;
        if (BigInt(digits) === BigInt(node.value) && !/^[-+]?0\d/.test(digits)) return;
        const place = { ...field, ...this.locate(node) };
        fail(place, `holds ${digits}, which would be read as ${node.value}. Put it in quotes`);
      },
    });
    try {
      return field.node.toJS(this.document);
    } catch (error) {
      return fail(field, `cannot be read: ${messageOf(error)}`);
    }
  }

  private locate(node: unknown): { where: string; node: unknown } {
    const where = this.at((yaml.isNode(node) && node.range?.[0]) || 0);
    if (!yaml.isAlias(node)) return { where, node };
    const target = node.resolve(this.document);
    if (!target) throw usageError(`${where}: there is no anchor for *${node.source}.`);
    return { where, node: target };
  }

  private at(offset: number): string {
    return `${this.file}:${this.lines.linePos(offset).line || 1}`;
  }
}

function isEmpty(node: unknown): boolean {
  return !node || (yaml.isScalar(node) && node.value === null);
}

function fail(field: Field, problem: string): never {
  throw usageError(`${field.where}: ${field.path || 'the file'} ${problem}.`);
}

function keyHint({ name, path }: Field, known: string[]): string {
  const variable = SECRET_VARIABLES[`${path}File` as Key];
  if (variable) return ` Secrets stay out of this file: use ${name}File, or set ${variable}.`;
  if (name.includes(':')) return ' Put a space after the colon.';
  if (name.includes('.')) return ' Nest the keys instead of joining them with a dot.';
  return suggest(name, known) || ` The keys here are ${[...new Set(known)].join(', ')}.`;
}
