// The registry, as its agent and every member hold it. Its numbers are all serials of events, which
// only grow, so a fencing token keeps growing even when a service vanishes and comes back.
import type { GroupEvent, GroupState } from '../common/group-agent.js';
import type { Address } from '../common/view.js';

export interface Service {
  /** In the order of registration. The first is the master. Never empty. */
  replicants: Map<Address, Uint8Array>;
  /** When anything last changed. */
  revision: number;
  /** When the list of nodes last changed. */
  viewId: number;
  /** When the master last changed. */
  token: number;
}

export interface RegistryState extends GroupState {
  services: Map<string, Service>;
}

export type RegistryChange =
  | { kind: 'add'; key: string; node: Address; value: Uint8Array }
  | { kind: 'remove'; key: string; node: Address };

export function masterOf(service: Service | undefined): Address | undefined {
  return service?.replicants.keys().next().value;
}

function add({ services, serial }: RegistryState, key: string, node: Address, value: Uint8Array) {
  if (!services.has(key)) {
    services.set(key, { replicants: new Map(), revision: serial, viewId: serial, token: serial });
  }
  const service = services.get(key)!;
  if (!service.replicants.has(node)) service.viewId = serial;
  service.revision = serial;
  service.replicants.set(node, value);
}

function remove({ services, serial }: RegistryState, key: string, nodes: Address[]): boolean {
  const service = services.get(key)!;
  const master = masterOf(service);
  if (nodes.filter((node) => service.replicants.delete(node)).length === 0) return false;
  service.revision = service.viewId = serial;
  if (masterOf(service) !== master) service.token = serial;
  if (service.replicants.size === 0) services.delete(key);
  return true;
}

/** @returns the keys whose replicants changed */
export function applyToRegistry(
  state: RegistryState,
  event: RegistryChange | GroupEvent,
): string[] {
  switch (event.kind) {
    case 'add':
      add(state, event.key, event.node, event.value);
      return [event.key];
    case 'remove':
      remove(state, event.key, [event.node]);
      return [event.key];
    case 'view':
      if (event.view.left.length === 0) return [];
      return [...state.services.keys()].filter((key) => remove(state, key, event.view.left));
    default:
      return [];
  }
}

export function diffRegistries(before: RegistryState, after: RegistryState): string[] {
  return [...new Set([...before.services.keys(), ...after.services.keys()])].filter(
    (key) => before.services.get(key)?.revision !== after.services.get(key)?.revision,
  );
}
