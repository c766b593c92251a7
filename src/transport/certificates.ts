import { KeyObject, webcrypto } from 'node:crypto';
import { mkdir, open, rm } from 'node:fs/promises';
import { isIP } from 'node:net';
import { join } from 'node:path';
import type { Extension } from '@peculiar/x509';
import { messageOf } from '../base/assert.js';
import { DarxError } from '../base/errors.js';
import { CLIENT_AUTH, SERVER_AUTH } from './credentials.js';

export interface CertificateOptions {
  /** The names and IP addresses at which servers are dialled. Loopback is always included. */
  hosts: readonly string[];
  /** How long the certificates hold. The default is ten years, as nothing renews them. */
  days?: number;
}

/** A certificate and its private key. */
export interface Identity {
  cert: string;
  key: string;
}

export type Certificates = Record<'ca' | 'server' | 'client', Identity>;

const KEY_KIND = { name: 'ECDSA', namedCurve: 'P-256', hash: 'SHA-256' };
const DAY_MS = 86_400_000;
const MOST_DAYS = 36_500;
const DNS_NAME = /^(\*\.)?[\w-]{1,63}(\.[\w-]{1,63})*$/;

/**
 * Makes a new authority, a certificate for the servers and one for clients, as PEM text. Only the
 * servers' lists the usage `serverAuth`, by which a listener knows a server.
 * Rejects with INVALID_ARGUMENT for a host that is neither a name nor an IP address.
 */
export async function createCertificates({
  hosts,
  days = 3650,
}: CertificateOptions): Promise<Certificates> {
  const names = [...new Set([...hosts, 'localhost', '127.0.0.1', '::1'])].map(alternativeName);
  if (!(days > 0 && days <= MOST_DAYS)) {
    const message = `Certificates cannot hold for ${days} days. Choose 1 to ${MOST_DAYS}.`;
    throw new DarxError('INVALID_ARGUMENT', message);
  }
  // @peculiar/x509 refuses to load without this polyfill.
  await import('reflect-metadata');
  const x509 = await import('@peculiar/x509');
  const { digitalSignature, keyCertSign, cRLSign } = x509.KeyUsageFlags;

  const newKeys = () => webcrypto.subtle.generateKey(KEY_KIND, true, ['sign', 'verify']);
  const caKeys = await newKeys();
  // The name is unique, so that two authorities can be trusted side by side while one is replaced.
  const issuer = `CN=darx authority ${webcrypto.randomUUID()}`;
  const issue = async (subject: string, keys: typeof caKeys, extensions: Extension[]) => {
    const certificate = await x509.X509CertificateGenerator.create({
      subject,
      issuer,
      // Another host's clock may be behind.
      notBefore: new Date(Date.now() - DAY_MS),
      notAfter: new Date(Date.now() + days * DAY_MS),
      publicKey: keys.publicKey,
      signingKey: caKeys.privateKey,
      signingAlgorithm: KEY_KIND,
      extensions: [
        ...extensions,
        await x509.SubjectKeyIdentifierExtension.create(keys.publicKey),
        await x509.AuthorityKeyIdentifierExtension.create(caKeys.publicKey),
      ],
    });
    const key = KeyObject.from(keys.privateKey).export({ type: 'pkcs8', format: 'pem' });
    return { cert: `${certificate.toString('pem').trimEnd()}\n`, key: key.toString() };
  };
  const leaf = (...usages: string[]) => [
    new x509.BasicConstraintsExtension(false, undefined, true),
    new x509.KeyUsagesExtension(digitalSignature, true),
    new x509.ExtendedKeyUsageExtension(usages),
  ];
  return {
    ca: await issue(issuer, caKeys, [
      new x509.BasicConstraintsExtension(true, 0, true),
      new x509.KeyUsagesExtension(keyCertSign | cRLSign, true),
    ]),
    server: await issue('CN=darx server', await newKeys(), [
      ...leaf(SERVER_AUTH, CLIENT_AUTH),
      new x509.SubjectAlternativeNameExtension(names),
    ]),
    client: await issue('CN=darx client', await newKeys(), leaf(CLIENT_AUTH)),
  };
}

/**
 * Writes new certificates to ca.pem, server.pem and client.pem in `folder`, and their keys to
 * ca.key, server.key and client.key, which only their owner can read. Resolves with the paths.
 * It writes all or nothing, and rejects with CONFLICT if one of the files exists, or else with
 * STORAGE_FAILED.
 */
export async function writeCertificates(
  folder: string,
  options: CertificateOptions,
): Promise<Certificates> {
  const certificates = await createCertificates(options);
  const written: string[] = [];
  const write = async (name: string, text: string, mode: number): Promise<string> => {
    const path = join(folder, name);
    const file = await open(path, 'wx', mode);
    written.push(path);
    await file.writeFile(text).finally(() => file.close());
    return path;
  };
  const writeBoth = async (who: keyof Certificates): Promise<Identity> => ({
    cert: await write(`${who}.pem`, certificates[who].cert, 0o644),
    key: await write(`${who}.key`, certificates[who].key, 0o600),
  });
  try {
    await mkdir(folder, { recursive: true, mode: 0o700 });
    return {
      ca: await writeBoth('ca'),
      server: await writeBoth('server'),
      client: await writeBoth('client'),
    };
  } catch (cause) {
    await Promise.all(written.map((path) => rm(path, { force: true })));
    const { code, path } = cause as NodeJS.ErrnoException;
    const exists = code === 'EEXIST';
    const why = exists ? `${path} exists, and darx overwrites nothing` : messageOf(cause);
    const message = `Cannot write certificates to ${folder}: ${why}. Choose another folder.`;
    throw new DarxError(exists ? 'CONFLICT' : 'STORAGE_FAILED', message, { cause });
  }
}

function alternativeName(host: string): { type: 'ip' | 'dns'; value: string } {
  const bare = host.replace(/^\[(.*)\]$/, '$1');
  if (isIP(bare) && !bare.includes('%')) return { type: 'ip', value: bare };
  if (DNS_NAME.test(host)) return { type: 'dns', value: host };
  throw new DarxError(
    'INVALID_ARGUMENT',
    `Cannot make a certificate for ${JSON.stringify(host)}. Give a DNS name or an IP address, without a port.`,
  );
}
