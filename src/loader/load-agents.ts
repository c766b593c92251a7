import { existsSync, readdirSync, realpathSync, statSync } from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import { messageOf } from '../base/assert.js';
import { DarxError } from '../base/errors.js';
import { suggest } from '../base/suggest.js';
import { loadModule, shortPath } from './load-module.js';
import { isStrategyClass, type StrategyClass } from '../agent/api/strategy-spec.js';
import { isTaskClass, TaskType } from '../agent/api/task-type.js';
import type { TaskClass } from '../agent/api/task-shell.js';

const SOURCE = /\.[cm]?[jt]s$/;
const NOT_AGENTS = /^\.|^node_modules$|\.(d|test|spec)\.[cm]?[jt]s$/;

/**
 * Every subclass of TaskShell or ReplicationStrategy that a .ts or .js file exports, or any such file below a folder.
 * Rejects with LOAD_FAILED if a file does not load, if there is no agent, or if two classes share
 * a type name.
 */
export async function loadAgents(path: string): Promise<(TaskClass | StrategyClass)[]> {
  const strategies: StrategyClass[] = [];
  const found = new Map<string, { Class: TaskClass; file: string }>();
  for (const file of agentFiles(path)) {
    const values = exportedValues(await loadModule(file));
    strategies.push(...values.filter(isStrategyClass));
    for (const Class of values.filter(isTaskClass)) {
      const type = typeOf(Class, file);
      const other = found.get(type);
      if (!other) found.set(type, { Class, file });
      else if (other.Class !== Class) {
        throw failure(
          file,
          `${shortPath(other.file)} has another agent of type ${JSON.stringify(type)}. ` +
            'Rename one, or give it a `static type`.',
        );
      }
    }
  }
  if (found.size === 0) {
    throw failure(resolve(path), 'it exports no agent. Export a class that extends TaskShell.');
  }
  return [...[...found.values()].map(({ Class }) => Class), ...new Set(strategies)];
}

/** The files that `loadAgents` loads, as absolute paths. Throws LOAD_FAILED. */
export function agentFiles(path: string): string[] {
  const absolute = resolve(path);
  if (!existsSync(absolute)) {
    const siblings = existsSync(`${dirname(absolute)}/.`) ? readdirSync(dirname(absolute)) : [];
    const hint = suggest(basename(absolute), siblings);
    throw failure(absolute, `there is no such file or folder.${hint}`);
  }
  if (!statSync(absolute).isDirectory() && !SOURCE.test(absolute)) {
    throw failure(absolute, 'agents must be in a .ts or .js file, or in a folder of them.');
  }
  try {
    return filesBelow(absolute, new Set());
  } catch (error) {
    throw failure(absolute, messageOf(error));
  }
}

function filesBelow(path: string, visited: Set<string>): string[] {
  const real = realpathSync(path);
  if (visited.has(real)) return [];
  visited.add(real);
  if (!statSync(real).isDirectory()) return SOURCE.test(path) ? [real] : [];
  return readdirSync(real)
    .filter((name) => !NOT_AGENTS.test(name))
    .sort()
    .flatMap((name) => filesBelow(join(real, name), visited));
}

/** A CommonJS file's exports arrive as the default export, or as its members. */
function exportedValues(exports: Record<string, unknown>): unknown[] {
  const main: unknown = exports?.default;
  return [...Object.values(exports ?? {}), main, ...Object.values(main ?? {})];
}

function typeOf(Class: TaskClass, file: string): string {
  // The names that a class without one gets from Node and from the compiler.
  if (Class.type === undefined && ['', 'default', '_default'].includes(Class.name)) {
    throw failure(file, 'an agent class has no name. Name it, or give it a `static type`.');
  }
  try {
    return new TaskType(Class).name;
  } catch (error) {
    throw failure(file, messageOf(error));
  }
}

function failure(path: string, cause: string): DarxError {
  return new DarxError('LOAD_FAILED', `Cannot load ${shortPath(path)}: ${cause}`);
}
