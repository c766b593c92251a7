/**
 * Notices changes to agent code: the agents' files, and all that they import by a relative path.
 * It polls their times, which works the same on every file system and with every editor's way of
 * saving, and it reads imports by pattern, which works on a file that does not compile.
 */
import { readFileSync, statSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { agentFiles } from '../../loader/load-agents.js';

const POLL_MS = 200;
const RELATIVE_IMPORT = /\b(?:from|import|require)\s*\(?\s*['"](\.\.?(?:\/[^'"]*)?)['"]/g;
const ENDINGS = ['.ts', '.js', '.mts', '.mjs', '.cts', '.cjs', '.json'];

export class SourceWatcher {
  private readonly imports = new Map<string, { stamp: string; paths: string[] }>();
  private seen: string;

  /** Changes count from now. `paths` are files of agents, folders of them, or other modules. */
  constructor(private readonly paths: string[]) {
    this.seen = this.fingerprint();
  }

  /** Resolves when the code has changed and then stood still, or with false at the signal. */
  async changed(signal: AbortSignal): Promise<boolean> {
    for (let previous = this.seen; !signal.aborted;) {
      const current = this.fingerprint();
      if (current !== this.seen && current === previous) {
        this.seen = current;
        return true;
      }
      previous = current;
      await sleep(POLL_MS);
    }
    return false;
  }

  private fingerprint(): string {
    const stamps: string[] = [];
    const files = new Set(this.paths.flatMap((path) => attempt(() => agentFiles(path)) ?? []));
    for (const file of files) {
      const stamp = stampOf(file);
      if (stamp === undefined) continue;
      stamps.push(`${file} ${stamp}`);
      for (const path of this.importsOf(file, stamp)) {
        const found = candidates(path).find((one) => stampOf(one) !== undefined);
        if (found) files.add(found);
      }
    }
    return stamps.join('\n');
  }

  private importsOf(file: string, stamp: string): string[] {
    if (this.imports.get(file)?.stamp !== stamp) {
      const text = attempt(() => readFileSync(file, 'utf8')) ?? '';
      const paths = [...text.matchAll(RELATIVE_IMPORT)].map(([, to]) =>
        resolve(dirname(file), to!),
      );
      this.imports.set(file, { stamp, paths });
    }
    return this.imports.get(file)!.paths;
  }
}

function candidates(path: string): string[] {
  return [
    path,
    path.replace(/js$/, 'ts'),
    ...ENDINGS.flatMap((ending) => [path + ending, join(path, `index${ending}`)]),
  ];
}

function stampOf(file: string): string | undefined {
  const stats = attempt(() => statSync(file, { throwIfNoEntry: false }));
  return stats?.isFile() ? `${stats.mtimeMs} ${stats.size} ${stats.ino}` : undefined;
}

/** A file may vanish at any moment while it is saved. Loading reports what stays wrong. */
function attempt<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch {
    return undefined;
  }
}
