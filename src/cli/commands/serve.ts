/** `darx server` and `darx names`: one process each, for a supervisor such as systemd. */
import type { Command } from 'commander';
import { join } from 'node:path';
import type { DarxServer } from '../../index.js';
import { openClient } from '../client-command.js';
import * as options from '../config/options.js';
import { addSettings, readSettings, required } from '../config/resolve.js';
import { keysOf, SERVER_KEYS, SERVER_SECURITY, type Key, type Values } from '../config/settings.js';
import { examples, print } from '../output.js';
import { interruption, surviveStrayErrors } from '../process.js';
import { serve } from '../service.js';

export function server(program: Command): void {
  const keys: Key[] = ['id', 'listen', 'advertise', 'zone', 'http', ...SERVER_KEYS];
  const command = program
    .command('server')
    .description('run one server')
    .argument('[agents]', 'a .ts or .js file of agents, a folder of them, or a darx.yaml')
    .addHelpText(
      'after',
      examples(
        'darx server agents --id s1 --listen 127.0.0.1:6789 --names darx://127.0.0.1:6700',
        'darx server darx.yaml --id s2 --zone b --http 127.0.0.1:9464',
      ),
    );
  addSettings(command, keys).action(async (source?: string) => {
    const { values, folder } = await readSettings(command, keys, source);
    const path = required(values, 'agents');
    const id = required(values, 'id');
    const spec = {
      ...options.sharedServerOptions(values),
      ...options.storageOptions(values, join(folder, '.darx', folderNameOf(id))),
      id,
      listen: required(values, 'listen'),
      names: required(values, 'names'),
      advertise: values.advertise,
      zone: values.zone,
    };
    const signal = interruption();
    const { prepareServer } = await import('../run-server.js');
    surviveStrayErrors(id, () => spec.log);

    let running: DarxServer;
    try {
      const start = await prepareServer(path, values['adaptive.policy']);
      running = await start(spec, signal);
    } catch (error) {
      if (signal.aborted) return;
      throw error;
    }
    await serve(running, signal, async () => {
      const http = values.http ? `, HTTP at ${await serveHttp(running, values.http, values)}` : '';
      print(`Server ${id} listens on ${running.address} (pid ${process.pid})${http}`);
    });
  });
}

export function names(program: Command): void {
  const keys: Key[] = ['listen', 'data', 'ephemeral', ...SERVER_SECURITY, ...keysOf('log')];
  const command = program
    .command('names')
    .description('run the built-in name service')
    .addHelpText(
      'after',
      examples('darx names --listen 127.0.0.1:6700 --data /var/lib/darx-names'),
    );
  addSettings(command, keys).action(async () => {
    const { values, folder } = await readSettings(command, keys, undefined, { implicit: false });
    const spec = {
      ...options.serverSecurity(values),
      ...options.storageOptions(values, join(folder, '.darx', 'names')),
      listen: required(values, 'listen'),
      log: options.logOptions(values),
    };
    const signal = interruption();
    const { NameServer } = await import('../../naming/name-server.js');
    const running = await NameServer.start(spec);
    await serve(running, signal, async () =>
      print(`The name service listens on darx://${running.address} (pid ${process.pid})`),
    );
  });
}

/** As `DarxServer.start` names it, which never leads out of `.darx/`. */
function folderNameOf(id: string): string {
  return encodeURIComponent(id).replace(/^\./, '%2E');
}

/** It lasts as long as the process, so that probes get their answer during the handover. */
async function serveHttp(running: DarxServer, listen: string, values: Values): Promise<string> {
  const { startServerHttp } = await import('../../http/index.js');
  const client = await openClient([running.address], values);
  const { allowedHosts } = values;
  const security = options.clientSecurity(values);
  const http = await startServerHttp({
    server: running,
    client,
    listen,
    allowedHosts,
    ...security,
  });
  return http.url;
}
