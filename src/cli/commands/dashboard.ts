import { hasCode } from '../../base/assert.js';
import type { ServerControl } from '../../dashboard/index.js';
import type { DarxClient } from '../../index.js';
import { clientCommand } from '../client-command.js';
import { clientSecurity } from '../config/options.js';
import type { Values } from '../config/settings.js';
import * as read from '../config/values.js';
import { aborted, interruption } from '../process.js';

/** Far from the servers' ports, so that a second launch beside the first does not meet it. */
const USUAL_ADDRESS = '127.0.0.1:26789';

/** Without an address it takes the usual one, or any free port if that is in use. */
export async function openDashboard(client: DarxClient, values: Values, control?: ServerControl) {
  const { startDashboard } = await import('../../dashboard/index.js');
  const { allowedHosts } = values;
  const open = (listen: string) =>
    startDashboard({ client, listen, control, allowedHosts, ...clientSecurity(values) });
  if (values.dashboard) return open(values.dashboard);
  return open(USUAL_ADDRESS).catch((error: unknown) => {
    if (!hasCode(error, 'LISTEN_FAILED')) throw error;
    return open('127.0.0.1:0');
  });
}

export const dashboard = clientCommand<[], { listen?: string }>({
  usage: 'dashboard',
  summary: 'serve the dashboard of a running cluster',
  examples: ['darx dashboard --connect 127.0.0.1:6789'],
  keys: ['allowedHosts'],
  define: (command) =>
    command.option(
      '--listen <HOST:PORT>',
      `where to serve it (default: ${USUAL_ADDRESS}, or any free port)`,
      read.argument('--listen', read.address),
    ),
  async run({ darx, options, values, report }) {
    const stopped = interruption();
    const page = await openDashboard(darx, { ...values, dashboard: options.listen });
    report({ url: page.url }, `Dashboard at ${page.url}`);
    await aborted(stopped);
    await page.close();
  },
});
