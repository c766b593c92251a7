import { DarxError } from '../base/errors.js';
import { NAMES, unsupported } from './backends/backend.js';
import type { DiskCopy, RestartOptions } from './options.js';
import type { ProcessTable } from './process-table.js';

/** Starts servers again, on their own disk or on a wiped, damaged or older one. */
export class Restarter {
  private diskCopies = 0;

  constructor(private readonly processes: ProcessTable) {}

  async restart(server: string, options: RestartOptions = {}): Promise<void> {
    const { disk = 'keep', agents, newPort } = options;
    const { backend } = this.processes;
    const found = this.processes.server(server);
    if (newPort && server === NAMES) {
      throw new DarxError('INVALID_ARGUMENT', 'Servers would not find "names" at another port.');
    }
    if (disk === 'damaged' && !backend.damageDisk) {
      throw unsupported(backend.name, 'damage a row on disk', 'Use simulate()');
    }
    const how = typeof disk === 'string' ? disk : `copy ${disk.serial}`;
    const notes = [
      disk !== 'keep' && `disk: ${how}`,
      agents && 'other code',
      newPort && 'new port',
    ];
    this.processes.record([`restart ${server}`, ...notes.filter(Boolean)].join(', '));
    await found.start(async () => {
      if (disk === 'wipe') await backend.wipeDisk(server);
      else if (disk === 'damaged') backend.damageDisk!(server);
      else if (disk !== 'keep') await backend.copyDisk(how, server);
      if (agents) found.launch.agents = agents;
      if (newPort) found.launch.listen = backend.anyPort(server);
      this.processes.assertOpen();
    });
  }

  async copyDisk(server: string): Promise<DiskCopy> {
    const found = this.processes.server(server);
    if (found.state !== 'down') {
      throw new DarxError('CONFLICT', `Cannot copy the disk of ${server} in use. Stop it first.`);
    }
    const serial = ++this.diskCopies;
    this.processes.record(`take copy ${serial} of the disk of ${server}`);
    await found.crash(false);
    await this.processes.backend.copyDisk(server, `copy ${serial}`);
    return { of: server, serial };
  }
}
