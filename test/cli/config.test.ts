import { expect } from 'chai';
import { Command } from 'commander';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { readConfigFile } from '../../src/cli/config/file.js';
import { sharedServerOptions } from '../../src/cli/config/options.js';
import { addSettings, readSettings } from '../../src/cli/config/resolve.js';
import { SERVER_KEYS, type Key } from '../../src/cli/config/settings.js';
import { argument, json } from '../../src/cli/config/values.js';

const CLEAN = `agents: ./agents
servers: 3
limits:
  heartbeatMs: 2000
  messageBytes: 1048576
tasks:
  - { name: zürich, type: Counter, replicas: 3, strategy: active }
`;

describe('settings', () => {
  let folder: string;
  let file: string;
  before(() => {
    folder = mkdtempSync(join(tmpdir(), 'darx-config-'));
    file = join(folder, 'darx.yaml');
  });
  after(() => rmSync(folder, { recursive: true }));

  function read(content: string | Uint8Array) {
    writeFileSync(file, content);
    const { values, tasks } = readConfigFile(file);
    return { values, tasks: tasks.map((task) => ({ ...task, where: undefined })) };
  }

  describe('from darx.yaml', () => {
    const utf16 = (text: string) => Buffer.from(text, 'utf16le');
    const spellings: Record<string, string | Uint8Array> = {
      'a clean file': CLEAN,
      'a byte-order mark': `\ufeff${CLEAN}`,
      'UTF-16LE': utf16(`\ufeff${CLEAN}`),
      'UTF-16BE': utf16(`\ufeff${CLEAN}`).swap16(),
      'UTF-16 with no mark': utf16(CLEAN),
      CRLF: CLEAN.replaceAll('\n', '\r\n'),
      'a strategy in capitals': CLEAN.replace('active', 'ACTIVE'),
      'quoted numbers': CLEAN.replaceAll(': 3', ': "3"'),
      'units of time and size': CLEAN.replace('2000', '2s').replace('1048576', '1 MiB'),
      'an alias': CLEAN.replace('servers: 3', 'servers: &n 3').replace(
        'replicas: 3',
        'replicas: *n',
      ),
      JSON: JSON.stringify({
        agents: './agents',
        servers: 3,
        limits: { heartbeatMs: '2000ms', messageBytes: 1048576 },
        tasks: [{ name: 'zürich', type: 'Counter', replicas: 3, strategy: 'active' }],
      }),
    };
    for (const [what, content] of Object.entries(spellings)) {
      it(`reads ${what}`, () => {
        expect(read(content)).to.deep.equal({
          values: {
            agents: join(folder, 'agents'),
            servers: 3,
            'limits.heartbeatMs': 2000,
            'limits.messageBytes': 1048576,
          },
          tasks: [
            { name: 'zürich', type: 'Counter', replicas: 3, strategy: 'active', where: undefined },
          ],
        });
      });
    }

    it('keeps names as they were typed, and input as YAML reads it', () => {
      const { tasks } = read(`tasks:
        - { name: 007, type: T, input: { limit: 5, tags: [a, "1"] } }
        - { name: 1.10, type: T }
        - { name: true, type: T }`);
      expect(tasks.map(({ name }) => name)).to.deep.equal(['007', '1.10', 'true']);
      expect(tasks[0]!.input).to.deep.equal({ limit: 5, tags: ['a', '1'] });
    });

    const mistakes: [content: string | Uint8Array, message: string][] = [
      ['agents: a\nsevrers: 3', ':2: unknown key "sevrers". Did you mean "servers"?'],
      ['limits:\n  mailboxMesages: 3', ':2: unknown key "limits.mailboxMesages". Did you mean'],
      ['tasks:\n- name: a\n  type: T\n  replica: 2', ':4: unknown key "tasks[0].replica". Did you'],
      ['tasks:\n- { name: a, type: T, strategy: activ }', ':2: tasks[0].strategy must be one of'],
      ['tasks:\n- { name: a }', ':2: tasks[0] needs a name and a type'],
      ['tasks:\n- { name: a, type: T }\n- { name: a, type: U }', ':3: tasks[1] has the same name'],
      ['tasks:\n- { name: a, type: T, input: [12345678901234567890] }', 'Put it in quotes'],
      ['tasks:\n- { name: a, type: T, input: { zip: 01234 } }', 'would be read as 1234'],
      ['tasks:\n- { name: a, type: T, strategy: active, updateEveryMs: 1s }', 'only the passive'],
      ['tasks: { name: a, type: T }', ':1: tasks must be a list'],
      ['servers: 3\nservers: 4', ':2: Map keys must be unique'],
      ['agents:\u00a0a\nservers: 3', 'Replace the no-break spaces'],
      ['```yaml\nservers: 3\n```', 'Remove the ``` lines'],
      ['servers: 2.5', ':1: servers must be a whole number from 1 to 64, not "2.5"'],
      ['servers: 010', 'not "010"'],
      ['servers:', ':1: servers has no value'],
      ['servers: [3]', ':1: servers must be a single value'],
      ['zone: a\n  b', ':1: zone runs on into the next line'],
      ['ephemeral: maybe', ':1: ephemeral must be true or false'],
      ['limits: { lagMs: 2 weeks }', ':1: limits.lagMs must be a duration'],
      ['limits: { lagMs: 1.500 }', 'not "1.500"'],
      ['token: hunter2', ':1: unknown key "token". Secrets stay out of this file'],
      ['__proto__: { servers: 1 }', ':1: unknown key "__proto__"'],
      ['servers: 3\n---\nservers: 4', ':2: The file must hold one document'],
      [Buffer.from('servers: 3\nzone: z\xfcrich', 'latin1'), ':2: this is not UTF-8 or UTF-16'],
    ];
    for (const [content, message] of mistakes) {
      it(`refuses ${JSON.stringify(String(content))}`, () => {
        expect(() => read(content))
          .to.throw(file)
          .with.property('message')
          .that.includes(message);
      });
    }
  });

  describe('from all sources', () => {
    const keys: Key[] = ['servers', 'port', 'zone', ...SERVER_KEYS];

    async function resolve(content: string, env: Record<string, string>, flags: string[]) {
      writeFileSync(file, content);
      const command = addSettings(new Command(), keys).parse(flags, { from: 'user' });
      Object.assign(process.env, env);
      try {
        return (await readSettings(command, keys, file)).values;
      } finally {
        for (const name of Object.keys(env)) delete process.env[name];
      }
    }

    it('lets flags override the environment, and that the file', async () => {
      const values = await resolve(
        'servers: 1\nport: 1\nzone: file\nlimits: { timers: 1, events: 1, lagMs: 1 }',
        { DARX_SERVERS: '2', DARX_PORT: '2', DARX_LIMITS_EVENTS: '2', DARX_LIMITS_LAG_MS: '2' },
        ['--servers', '3', '--limit', 'lagMs=3s'],
      );
      expect(values).to.include({ servers: 3, port: 2, zone: 'file' });
      expect(sharedServerOptions(values).limits).to.deep.equal({
        timers: 1,
        events: 2,
        lagMs: 3000,
      });
    });

    it('takes --ephemeral and a data folder as answers to one question', async () => {
      expect(await resolve('data: here', {}, ['--ephemeral'])).to.deep.equal({ ephemeral: true });
      expect(await resolve('ephemeral: true', {}, ['--data', folder])).to.deep.equal({
        data: folder,
      });
      const both = await resolve('', {}, ['--ephemeral', '--data', 'x']).catch(String);
      expect(both).to.include('both "data" and "ephemeral"');
    });

    it('reads secrets from files beside the config file, or from the environment', async () => {
      writeFileSync(join(folder, 'secret'), '\ufefffrom-file\r\n');
      const values = await resolve(
        `tokenFile: absent
serverTokenFile: secret
etcd: { prefix: /shop/, username: darx, passwordFile: secret, tls: { ca: secret } }
adaptive: { budget: 30, intervalMs: 5s, policy: policy.ts }`,
        { DARX_TOKEN: 'from-variable' },
        [],
      );
      expect(sharedServerOptions(values)).to.deep.include({
        token: 'from-variable',
        serverToken: 'from-file',
        etcd: {
          prefix: '/shop/',
          username: 'darx',
          password: 'from-file',
          tls: { ca: 'from-file' },
        },
        adaptive: { budget: 30, intervalMs: 5000 },
      });
      expect(values['adaptive.policy']).to.equal(join(folder, 'policy.ts'));
    });

    it('names the variable or the flag that is wrong', async () => {
      expect(await resolve('', { DARX_PORT: 'x' }, []).catch(String)).to.include('DARX_PORT must');
      expect(await resolve('', {}, ['--limit', 'timer=1']).catch(String)).to.include('"timers"?');
    });
  });

  describe('JSON arguments', () => {
    const parse = argument('Argument 1', json);

    it('reads what JSON cannot say from tags', () => {
      expect(parse('{"$darx":"BigInt","value":"12345678901234567890"}')).to.equal(
        12345678901234567890n,
      );
    });

    it('guesses nothing', () => {
      expect(() => parse('hello')).to.throw(`For a string, write '"hello"'`);
      expect(() => parse('[12345678901234567890]')).to.throw('holds exactly');
      expect(() => parse('1e999')).to.throw('holds exactly');
      expect(parse('["1e999", 1e21, -0.5]')).to.deep.equal(['1e999', 1e21, -0.5]);
    });
  });
});
