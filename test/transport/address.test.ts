import { expect } from 'chai';
import { formatAddress, isLoopback, parseAddress } from '../../src/transport/address.js';
import { failure } from './support.js';

describe('an address', () => {
  it('is a name, an IPv4 or an IPv6 address, and a port', () => {
    const texts = ['db-1.example.org:6789', '127.0.0.1:0', '[::1]:65535'];
    expect(texts.map(parseAddress)).to.deep.equal([
      { host: 'db-1.example.org', port: 6789 },
      { host: '127.0.0.1', port: 0 },
      { host: '::1', port: 65_535 },
    ]);
    expect(texts.map(parseAddress).map(formatAddress)).to.deep.equal(texts);
  });

  it('is refused in any other form', async () => {
    const texts = ['', 'a', ':1', 'a:', 'a:65536', 'a:-1', 'a:1\n', '::1:1', '[a]:1', 'http://a:1'];
    for (const text of texts) await failure('INVALID_ARGUMENT', () => parseAddress(text));
  });

  it('is loopback only if no other machine can reach it', () => {
    const near = [
      '127.0.0.1',
      '127.9.9.9',
      '::1',
      '0:0:0:0:0:0:0:1',
      '::ffff:127.0.0.1',
      'LocalHost',
    ];
    const far = ['0.0.0.0', '::', '10.0.0.1', '127.0.0.1.example.org', 'localhost.example.org', ''];
    expect([...near, ...far].filter(isLoopback)).to.deep.equal(near);
  });
});
