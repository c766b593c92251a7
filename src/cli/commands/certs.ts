import type { Command } from 'commander';
import * as read from '../config/values.js';
import { examples, print, printJson, printTable } from '../output.js';

export function certs(program: Command): void {
  const hosts = read.argument('--hosts', read.listOf(read.word));
  program
    .command('certs [folder]')
    .description('make a certificate authority, and certificates for servers and clients')
    .option(
      '--hosts <HOST,…>',
      'the names and addresses that servers are reached by; may be repeated',
      (text, earlier: string[] = []) => [...earlier, ...hosts(text)],
    )
    .option(
      '--days <N>',
      'how long they hold (default: 3650)',
      read.argument('--days', read.integer(1)),
    )
    .option('--json', 'print JSON, for scripts')
    .addHelpText('after', examples('darx certs', 'darx certs certs --hosts a.example,10.0.0.2'))
    .action(
      async (
        folder: string = 'certs',
        options: { hosts?: string[]; days?: number; json?: true },
      ) => {
        const { writeCertificates } = await import('../../transport/certificates.js');
        const files = await writeCertificates(folder, {
          hosts: options.hosts ?? [],
          days: options.days,
        });
        if (options.json) return printJson(files);
        const flags = ({ cert, key }: typeof files.server) =>
          `--tls-ca ${files.ca.cert} --tls-cert ${cert} --tls-key ${key}`;
        printTable([
          ['For servers:', flags(files.server)],
          ['For clients:', flags(files.client)],
        ]);
        print(`Keep ${files.ca.key} off the servers: whoever has it can make certificates.`);
      },
    );
}
