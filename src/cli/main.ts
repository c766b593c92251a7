import { Command, CommanderError } from 'commander';
import { printable } from '../base/logger.js';
import { COMMANDS } from './commands/index.js';
import { EXIT, reportFailure } from './failure.js';
import { PACKAGE_ROOT, readManifest } from './manifest.js';
import { examples } from './output.js';

/** Runs one command line, and resolves with the exit code. */
export async function main(args: string[]): Promise<number> {
  const program = new Command('darx')
    .description('Stateful agents that survive the loss of their server.')
    .version(readManifest(PACKAGE_ROOT).version)
    .exitOverride()
    .configureHelp({ subcommandTerm: (command) => command.name() })
    .configureOutput({ outputError: (text, write) => write(`darx: ${oneLine(text)}\n`) })
    .addHelpText(
      'after',
      examples(
        'darx init shop',
        'darx launch agents/counter.ts',
        'darx start Counter hits',
        'darx call hits add 1',
        'darx status hits',
      ),
    );
  for (const [heading, commands] of Object.entries(COMMANDS)) {
    program.commandsGroup(heading);
    for (const add of commands) add(program);
  }
  program.helpCommand('help [command]', 'show the flags and examples of a command');
  try {
    await program.parseAsync(args, { from: 'user' });
    return 0;
  } catch (error) {
    if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : EXIT.usage;
    return reportFailure(error, args.includes('--json'));
  }
}

function oneLine(text: string): string {
  return printable(
    text
      .replace(/^error: /, '')
      .trim()
      .replaceAll('\n', ' '),
  );
}
