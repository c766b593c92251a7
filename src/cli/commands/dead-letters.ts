import type { Command } from 'commander';
import { toTaggedJson } from '../../mapping/tagged-json.js';
import { clientCommand } from '../client-command.js';
import * as read from '../config/values.js';
import { examples, print, printTable } from '../output.js';

const list = clientCommand<[name: string]>({
  usage: 'list <name>',
  summary: "list an agent's dead letters; --json adds their arguments",
  examples: ['darx dead-letters list shop'],
  async run({ task, report }, [name]) {
    const letters = await task(name).deadLetters();
    const json = letters.map((letter) => ({ ...letter, args: toTaggedJson(letter.args) }));
    report(json, () => {
      if (letters.length === 0) return print(`${name} has no dead letters.`);
      printTable(
        letters.map(({ id, time, target, handler, error }) => [
          id,
          new Date(time).toISOString(),
          target,
          handler,
          `${error.code ?? error.name}: ${error.message}`,
        ]),
        ['ID', 'TIME', 'TARGET', 'HANDLER', 'ERROR'],
      );
    });
  },
});

function settle(verb: 'resend' | 'discard', past: string, summary: string) {
  return clientCommand<[name: string, id: number]>({
    usage: `${verb} <name>`,
    summary,
    examples: [`darx dead-letters ${verb} shop 3`],
    define: (command) =>
      command.argument('<id>', 'as the list shows it', read.argument('The id', read.integer(1))),
    async run({ task, report }, [name, id]) {
      await task(name)[`${verb}DeadLetter`](id);
      report({ name, id, [past]: true }, `Dead letter ${id} of ${name} is ${past}.`);
    },
  });
}

export function deadLetters(program: Command): void {
  const group = program
    .command('dead-letters')
    .description('list, resend or discard the sends and timers that failed')
    .addHelpText(
      'after',
      examples('darx dead-letters list shop', 'darx dead-letters resend shop 3'),
    );
  list(group);
  settle('resend', 'resent', 'send a dead letter again')(group);
  settle('discard', 'discarded', 'forget a dead letter')(group);
}
