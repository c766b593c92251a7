/**
 * gRPC's health checks and reflection. Their libraries take longer to load than all the rest of a
 * listener, so each method is registered by its path alone and loads its library when first called.
 */
import { fileURLToPath } from 'node:url';
import type {
  MethodDefinition,
  Server,
  ServiceDefinition,
  UntypedServiceImplementation,
} from '@grpc/grpc-js';
import { loadPackage, packageFile } from '../base/package-files.js';
import { SERVICE_NAME } from './protocol.js';

type Handler = (...args: unknown[]) => void;
type Method = MethodDefinition<unknown, unknown> & { handle: Handler };
type Library = { addToServer(server: Pick<Server, 'addService'>): void };

const healthCheck = () => loadPackage<typeof import('grpc-health-check')>('grpc-health-check');

export function addStandardServices(server: Server): void {
  addLazily(server, health, {
    '/grpc.health.v1.Health/Check': 'unary',
    '/grpc.health.v1.Health/List': 'unary',
    '/grpc.health.v1.Health/Watch': 'serverStream',
  });
  addLazily(server, reflection, {
    '/grpc.reflection.v1.ServerReflection/ServerReflectionInfo': 'bidi',
    '/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo': 'bidi',
  });
}

function health(): Library {
  return new (healthCheck().HealthImplementation)({ '': 'SERVING', [SERVICE_NAME]: 'SERVING' });
}

function reflection(): Library {
  const { loadSync } = loadPackage<typeof import('@grpc/proto-loader')>('@grpc/proto-loader');
  const { ReflectionService } = loadPackage<typeof import('@grpc/reflection')>('@grpc/reflection');
  const transport = fileURLToPath(packageFile('proto/darx/v1/transport.proto'));
  return new ReflectionService(loadSync([transport, healthCheck().protoPath]));
}

function addLazily(server: Server, load: () => Library, kinds: Record<string, string>): void {
  let methods: Map<string, Method> | undefined;
  for (const [path, kind] of Object.entries(kinds)) {
    const method = () => (methods ??= methodsOf(load())).get(path) as Method;
    server.register(
      path,
      (...args: unknown[]) => method().handle(...args),
      (response) => method().responseSerialize(response),
      (bytes) => method().requestDeserialize(bytes),
      kind,
    );
  }
}

/** What `library` would add to a server, by path. */
function methodsOf(library: Library): Map<string, Method> {
  const methods = new Map<string, Method>();
  library.addToServer({
    addService(service: ServiceDefinition, handlers: UntypedServiceImplementation) {
      for (const [name, definition] of Object.entries(service)) {
        const handle = (handlers[name] ?? handlers[definition.originalName ?? name]) as Handler;
        methods.set(definition.path, { ...definition, handle });
      }
    },
  });
  return methods;
}
