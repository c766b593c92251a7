import type { Command } from 'commander';
import * as read from '../config/values.js';
import { examples, print, printJson } from '../output.js';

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
    .option('--json', 'print JSON, for scripts')
    .addHelpText('after', examples('darx certs', 'darx certs certs --hosts a.example,10.0.0.2'))
    .action(async (folder: string = 'certs', options: { hosts?: string[]; json?: true }) => {
      const { writeCertificates } = await import('../../transport/certificates.js');
      const files = await writeCertificates(folder, { hosts: options.hosts ?? [] });
      if (options.json) return printJson(files);
      print(`Wrote certificates to ${folder}.`);
    });
}
