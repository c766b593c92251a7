import { DarxError } from '../../base/errors.js';
import { clientCommand } from '../client-command.js';
import { count, progress } from '../output.js';
import { interruption } from '../process.js';

export const drain = clientCommand<[server: string], { undo?: true }>({
  usage: 'drain <server>',
  summary: 'move every leader and replicant off a server',
  examples: ['darx drain s2', 'darx drain s2 --undo'],
  define: (command) => command.option('--undo', 'let the server take replicants again'),
  async run({ darx, options, values, report }, [server]) {
    if (options.undo) {
      await darx.undrain(server);
      return report({ server, draining: false }, `${server} takes replicants again.`);
    }
    const signal = interruption(values.timeout);
    const meter = progress();
    try {
      await darx.drain(server, {
        signal,
        onProgress: (left) => meter.show(`Draining ${server}: ${count(left, 'replicant')} left`),
      });
    } catch (error) {
      if (!signal.aborted) throw error;
      throw new DarxError(
        'ABORTED',
        `${server} is not empty yet, and goes on draining. To stop that: darx drain ${server} --undo`,
      );
    } finally {
      meter.done();
    }
    report({ server, draining: true, replicants: 0 }, `${server} is empty, and can be stopped.`);
  },
});
