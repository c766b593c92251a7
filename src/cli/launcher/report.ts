import { print, printJson, printTable, type Cell } from '../output.js';
import type { SupervisorEvent } from './supervisor.js';

export interface Ready {
  event: 'ready';
  pid: number;
  names?: { address: string; pid?: number };
  servers: { id: string; address: string; pid?: number; inspector?: string }[];
  dashboard?: string;
  tasks: string[];
  watch: boolean;
}

/** What the launcher prints. Under `--json` each is one line, as docs/cli.md promises. */
export type LaunchEvent =
  | Ready
  | SupervisorEvent
  | { event: 'reloading' | 'reloaded' }
  | { event: 'reload-failed'; cause: string };

export type Report = (event: LaunchEvent) => void;

export function reporter(json: boolean): Report {
  return json ? (event) => printJson(event) : printEvent;
}

function printEvent(event: LaunchEvent): void {
  switch (event.event) {
    case 'ready':
      return printReady(event);
    case 'up':
      return print(`${event.id} is back on ${event.address}, pid ${event.pid}`);
    case 'down': {
      const next = event.restartInMs ? ` Restarting it in ${event.restartInMs} ms.` : '';
      return print(`${event.id} is down (${event.cause}).${next}`);
    }
    case 'reloading':
      return print('The code has changed. Restarting the servers one by one.');
    case 'reloaded':
      return print('Reloaded.');
    case 'reload-failed':
      print(event.cause);
      return print('The reload has stopped, and the old code keeps running.');
  }
}

function printReady({ names, servers, dashboard, tasks, watch }: Ready): void {
  const rows: Cell[][] = servers.map(({ id, address, pid, inspector }) => [
    id,
    address,
    `pid ${pid}`,
    ...(inspector ? [inspector] : []),
  ]);
  if (names) rows.unshift(['names', `darx://${names.address}`, `pid ${names.pid}`]);
  if (dashboard) rows.push(['dashboard', dashboard]);
  printTable(rows);
  if (tasks.length > 0) {
    const more = tasks.length > 10 ? ` and ${tasks.length - 10} more` : '';
    print(`Agents: ${tasks.slice(0, 10).join(', ')}${more}`);
  }
  print(`Ready${watch ? ', and watching for changes' : ''}. Ctrl-C stops the cluster.`);
}
