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
  reportMistakes(program);
  try {
    await program.parseAsync(args, { from: 'user' });
    return 0;
  } catch (error) {
    if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : EXIT.usage;
    return reportFailure(error, args.includes('--json'));
  }
}

/** Makes each of commander's errors one line, with the usage if the arguments are too few or too many. */
function reportMistakes(command: Command, path = command.name()): void {
  command.configureOutput({
    outputError(text, write) {
      const line = oneLine(text);
      const miscounted = /^(missing required argument|too many arguments)/.test(line);
      const usage = `${line.replace(/\.$/, '')}. Usage: ${path} ${command.usage()}`;
      write(`darx: ${miscounted ? usage : line}\n`);
    },
  });
  for (const child of command.commands) reportMistakes(child, `${path} ${child.name()}`);
}

function oneLine(text: string): string {
  return printable(
    text
      .replace(/^error: /, '')
      .trim()
      .replaceAll('\n', ' '),
  );
}
