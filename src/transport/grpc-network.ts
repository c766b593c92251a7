import type { Log } from '../base/logger.js';
import { Credentials } from './credentials.js';
import { dial } from './dial.js';
import { GrpcListener } from './grpc-listener.js';
import type { Network } from './network.js';
import type { SecurityOptions } from './security.js';
import type { Service } from './services.js';

/**
 * The real network: each pipe is a gRPC stream on a connection of its own. It holds nothing open
 * but its pipes and listeners. Each listener also answers `services`.
 *
 * Throws INVALID_ARGUMENT for credentials that cannot work. `listen` rejects with the same for an
 * address that is malformed or that these credentials do not protect, and with LISTEN_FAILED if
 * the address cannot be bound.
 */
export function grpcNetwork(
  security: SecurityOptions,
  log: Log,
  services: readonly Service[] = [],
): Network {
  const credentials = new Credentials(security);
  return {
    dial: (address, access) => dial(address, access, credentials),
    async listen(address, accept) {
      const listener = new GrpcListener(credentials, log, accept, services);
      await listener.open(address);
      return listener;
    },
  };
}
