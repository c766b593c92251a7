import { createPrivateKey, X509Certificate } from 'node:crypto';
import * as fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect } from 'chai';
import { createCertificates, writeCertificates } from '../../src/transport/certificates.js';
import { failure } from './support.js';

describe('certificates', () => {
  let folder: string;
  beforeEach(() => (folder = fs.mkdtempSync(join(tmpdir(), 'darx-certs-'))));
  afterEach(() => fs.rmSync(folder, { recursive: true }));

  it('name the hosts and loopback, and only the authority can issue more', async () => {
    const made = await createCertificates({ hosts: ['a.example', '10.0.0.1', '[fd00::1]'] });
    const [ca, server, client] = [made.ca, made.server, made.client].map(
      ({ cert }) => new X509Certificate(cert),
    ) as [X509Certificate, X509Certificate, X509Certificate];
    expect([ca.ca, server.ca, client.ca]).to.deep.equal([true, false, false]);
    expect([server.verify(ca.publicKey), client.verify(ca.publicKey)]).to.deep.equal([true, true]);
    const names = ['a.example', 'localhost', 'b.example'];
    expect(names.filter((name) => server.checkHost(name))).to.deep.equal(names.slice(0, -1));
    const ips = ['10.0.0.1', 'fd00::1', '127.0.0.1', '::1', '10.0.0.2'];
    expect(ips.filter((ip) => server.checkIP(ip))).to.deep.equal(ips.slice(0, -1));
    expect(client.subjectAltName).to.equal(undefined);
  });

  it('are refused for what is not a host, or for no time', async () => {
    for (const host of ['', 'a.example:6789', 'two words', 'a,b']) {
      await failure('INVALID_ARGUMENT', () => createCertificates({ hosts: [host] }));
    }
    await failure('INVALID_ARGUMENT', () => createCertificates({ hosts: [], days: NaN }));
  });

  it('are written with keys that only their owner can read', async () => {
    const paths = await writeCertificates(join(folder, 'new', 'certs'), { hosts: [] });
    expect(Object.keys(paths)).to.deep.equal(['ca', 'server', 'client']);
    for (const { cert, key } of Object.values(paths)) {
      expect(fs.statSync(key).mode & 0o777).to.equal(0o600);
      const certificate = new X509Certificate(fs.readFileSync(cert));
      expect(certificate.checkPrivateKey(createPrivateKey(fs.readFileSync(key)))).to.equal(true);
    }
  });

  it('are not written at all if one file exists', async () => {
    const existing = join(folder, 'client.key');
    fs.writeFileSync(existing, 'precious');
    const error = await failure('CONFLICT', () => writeCertificates(folder, { hosts: [] }));
    expect(error.message).to.include(existing);
    expect(fs.readdirSync(folder)).to.deep.equal(['client.key']);
    expect(fs.readFileSync(existing, 'utf8')).to.equal('precious');
  });
});
