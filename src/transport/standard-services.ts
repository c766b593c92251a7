/**
 * gRPC's health checks and reflection. Their libraries take longer to load than all the rest of a
 * listener, so each method is registered by its path alone and loads its library when first called.
 */
import type {
  MethodDefinition,
  Server,
  ServiceDefinition,
  UntypedServiceImplementation,
} from '@grpc/grpc-js';
import { loadPackage } from '../base/package-files.js';
import { describeFiles } from './descriptors.js';
import { SERVICE_NAME } from './protocol.js';
import { protoPath, type Service } from './services.js';

type Handler = (...args: unknown[]) => void;
type Method = MethodDefinition<unknown, unknown> & { handle: Handler };
type Library = { addToServer(server: Pick<Server, 'addService'>): void };

const healthCheck = () => loadPackage<typeof import('grpc-health-check')>('grpc-health-check');

export function addStandardServices(server: Server, services: readonly Service[]): void {
  addLazily(server, () => health(services), {
    '/grpc.health.v1.Health/Check': 'unary',
    '/grpc.health.v1.Health/List': 'unary',
    '/grpc.health.v1.Health/Watch': 'serverStream',
  });
  addLazily(server, () => reflection(services), {
    '/grpc.reflection.v1.ServerReflection/ServerReflectionInfo': 'bidi',
    '/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo': 'bidi',
  });
}

function health(services: readonly Service[]): Library {
  const names = ['', SERVICE_NAME, ...services.map(({ name }) => name)];
  const statuses = Object.fromEntries(names.map((name) => [name, 'SERVING' as const]));
  return new (healthCheck().HealthImplementation)(statuses);
}

function reflection(services: readonly Service[]): Library {
  const { ReflectionService } = loadPackage<typeof import('@grpc/reflection')>('@grpc/reflection');
  const protos = ['darx/v1/transport.proto', ...services.map(({ proto }) => proto)];
  return new ReflectionService(
    describeFiles([
      ...protos.map((name) => ({ name, path: protoPath(name) })),
      { name: 'grpc/health/v1/health.proto', path: healthCheck().protoPath },
    ]),
  );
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
