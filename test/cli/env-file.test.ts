import { expect } from 'chai';
import { join } from 'node:path';
import { readEnvFile } from '../../src/cli/config/env-file.js';
import { connect, NameServer } from '../../src/index.js';
import { workbench } from './support.js';

const PROBE = `
  const { TaskShell } = require('darx');
  const { GREETING, WHO, KEPT } = process.env;
  exports.Probe = class Probe extends TaskShell { look() { return [GREETING, WHO, KEPT]; } };`;

describe('--env-file', () => {
  const bench = workbench();
  const read = (content: string | Uint8Array) =>
    Object.fromEntries(readEnvFile(join(bench.folder({ '.env': content }), '.env')));

  const spellings: Record<string, string | Uint8Array> = {
    'a clean file': 'A=1\nB=x y\n',
    'a byte-order mark and CRLF': '\ufeffA=1\r\nB=x y',
    'UTF-16, as PowerShell writes it': Buffer.from('\ufeffA=1\r\nB=x y\r\n', 'utf16le'),
    'lines of spaces and indented comments': 'A=1\n  \n\t# B=2\n  B = x y \n# end',
    'export, quotes and comments': `export A='1' # one\nB="x y"# two\n`,
    'a repeated name': 'A=0\nB=x y # two\nA=1',
  };
  for (const [what, content] of Object.entries(spellings)) {
    it(`reads ${what}`, () => expect(read(content)).to.deep.equal({ A: '1', B: 'x y' }));
  }

  it('keeps what quotes hold, and expands no variable', () => {
    const text = `A="a#b\\nc"\nB='one\n# two'\nC=\nD= # none\nE=C:\\new=$A`;
    expect(read(text)).to.deep.equal({
      A: 'a#b\nc',
      B: 'one\n# two',
      C: '',
      D: '',
      E: 'C:\\new=$A',
    });
  });

  it('names the line of a mistake, and never the value', () => {
    const mistakes = {
      'B: secret': 'this line is not NAME=VALUE',
      'B="secret': 'the quotes of B do not enclose',
      'B="secret\nC="3"': 'the quotes of B do not enclose',
      'B=secret#1': 'B has a #',
      'B=“secret”': 'B is in typographic quotes',
    };
    for (const [line, message] of Object.entries(mistakes)) {
      expect(() => read(`A=1\n${line}\n`))
        .to.throw(`.env:2: ${message}`)
        .with.property('message')
        .not.to.include('secret');
    }
  });

  const FILES = {
    'probe.cjs': PROBE,
    '.env': 'DARX_EPHEMERAL=1\nGREETING=Hello\nWHO=nobody\nKEPT=file',
    '.env.local': 'WHO=you\nDARX_SERVERS=1\nDARX_DASHBOARD=off',
  };
  const FLAGS = ['probe.cjs', '--env-file', '.env', '--env-file=.env.local'];
  const env = { KEPT: 'shell' };

  async function expectVariablesAt(address: string) {
    const client = await connect(address);
    const seen = client.task('Probe', 'one').sendSyncMessage('look');
    expect(await seen.finally(() => client.close())).to.deep.equal(['Hello', 'you', 'shell']);
  }

  it('gives settings and variables to darx launch and its servers', async () => {
    const { launcher, addresses } = await bench.launch(FLAGS, { cwd: bench.project(FILES), env });
    expect(addresses).to.have.length(1);
    await expectVariablesAt(addresses[0]!);
    await launcher.signalGroup('SIGINT');
  });

  it('gives them to darx server', async () => {
    const listen = '127.0.0.1:0';
    const names = await NameServer.start({ listen, ephemeral: true, log: { level: 'silent' } });
    try {
      const flags = ['--id', 's1', '--listen', listen, '--names', `darx://${names.address}`];
      const server = bench.startDarx(['server', ...flags, ...FLAGS], {
        cwd: bench.project(FILES),
        env,
      });
      await expectVariablesAt((await server.printed(/listens on (\S+)/))[1]!);
      await server.signalGroup('SIGKILL');
    } finally {
      await names.stop();
    }
  });
});
