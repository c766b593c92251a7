/**
 * The table of commands, under the headings of `darx --help`. Every run loads all these files, so
 * each imports what is heavy inside its action.
 */
import type { Command } from 'commander';
import { backup, restore } from './backup.js';
import { certs } from './certs.js';
import { dashboard } from './dashboard.js';
import { deadLetters } from './dead-letters.js';
import { drain } from './drain.js';
import { init } from './init.js';
import { servers, state, status } from './inspect.js';
import { begin, cancel, follow, job, signal } from './jobs.js';
import { launch } from './launch.js';
import { recover, resume, start, suspend, terminate } from './lifecycle.js';
import { list } from './list.js';
import { call, send, subscribe } from './messages.js';
import * as policy from './policy.js';
import { rebuildNames } from './rebuild-names.js';
import { names, server } from './serve.js';

export const COMMANDS: Record<string, ((program: Command) => void)[]> = {
  'Run a cluster:': [init, launch, server, names, dashboard, certs],
  'Talk to agents:': [start, call, send, subscribe, suspend, resume, terminate],
  'Long work:': [begin, follow, job, signal, cancel],
  'Look inside:': [status, list, servers, state],
  'Change replication:': [
    policy.replicateTo,
    policy.killReplicant,
    policy.switchStrategy,
    policy.setLeader,
    policy.setReplicas,
    policy.setCriticality,
  ],
  'Operate:': [drain, deadLetters, recover, backup, restore, rebuildNames],
};
