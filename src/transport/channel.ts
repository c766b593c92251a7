/**
 * A gRPC channel that makes one connection and can destroy it. A plain channel only asks its
 * sockets to close, so one to a frozen or unreachable host stays open, and keeps the process alive.
 * Here a resolver hands grpc-js an address with an AbortSignal, which it passes to `net.connect`.
 *
 * The host's name is passed on too. Each dial thus asks the operating system afresh, with none of
 * gRPC's DNS cache or reconnect backoff: when to dial again is the owner's business.
 */
import { isIP } from 'node:net';
import { checkServerIdentity, type SecureContext } from 'node:tls';
import { ChannelCredentials, Client, experimental, type ChannelOptions } from '@grpc/grpc-js';
import { formatAddress, type Address } from './address.js';
import { COMMON_OPTIONS, WINDOW_BYTES } from './protocol.js';

const SCHEME = 'darx';
const ADDRESS_OPTION = 'darx.address';

class GivenAddress implements experimental.Resolver {
  private told = false;

  constructor(
    _target: experimental.GrpcUri,
    private readonly listener: experimental.ResolverListener,
    private readonly options: ChannelOptions,
  ) {}

  static getDefaultAuthority(target: experimental.GrpcUri): string {
    return target.path;
  }

  updateResolution(): void {
    if (this.told) return;
    this.told = true;
    const endpoints = [{ addresses: [this.options[ADDRESS_OPTION] as Address] }];
    process.nextTick(() => {
      if (this.told) this.listener(experimental.statusOrFromValue(endpoints), {}, null, '');
    });
  }

  destroy(): void {
    this.told = false;
  }
}

experimental.registerResolver(SCHEME, GivenAddress);

export function openChannel(
  address: Address,
  tls: SecureContext | undefined,
): { client: Client; destroy(): void } {
  const abort = new AbortController();
  const credentials = tls
    ? ChannelCredentials.createFromSecureContext(tls, {
        checkServerIdentity: (_, certificate) => checkServerIdentity(address.host, certificate),
      })
    : ChannelCredentials.createInsecure();
  const client = new Client(`${SCHEME}:${formatAddress(address)}`, credentials, {
    ...COMMON_OPTIONS,
    [ADDRESS_OPTION]: { ...address, signal: abort.signal },
    'grpc.enable_http_proxy': 0,
    'grpc.use_local_subchannel_pool': 1,
    // Retries keep a copy of each message that was sent.
    'grpc.enable_retries': 0,
    'grpc-node.flow_control_window': WINDOW_BYTES,
    // TLS forbids an IP address as the server's name. The check above uses the true host.
    ...(tls && isIP(address.host) ? { 'grpc.ssl_target_name_override': 'darx.invalid' } : {}),
  });
  return {
    client,
    destroy() {
      if (abort.signal.aborted) return;
      client.close();
      abort.abort();
    },
  };
}
