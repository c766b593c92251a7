import type { CrashPoint } from '../options.js';

/** The way from one process to another. */
export interface Route {
  cut: boolean;
  delayMs: number;
}

/** What is wrong with one machine. It outlasts the processes that run there. */
export interface Machine {
  skewMs: number;
  diskDelayMs: number;
  diskFailure: 'full' | 'error' | undefined;
  /** The share of its heap that seems to be in use, at least. */
  heapShare: number;
}

export interface ArmedTrap {
  serial: number;
  point: CrashPoint;
  agent: string | undefined;
  server: string | undefined;
}

/** The conditions as plain data, which can be sent to a child process. */
export type ConditionsData = Pick<
  Conditions,
  'owners' | 'routes' | 'machines' | 'traps' | 'aheadMs'
>;

const soundRoute = (): Route => ({ cut: false, delayMs: 0 });
const soundMachine = (): Machine => ({
  skewMs: 0,
  diskDelayMs: 0,
  diskFailure: undefined,
  heapShare: 0,
});

/**
 * Every lasting fault of a cluster. Pipes, clocks and stores keep the record that concerns them,
 * so records change in place.
 */
export class Conditions {
  /** The id of the process that listens at each address. */
  owners = new Map<string, string>();
  readonly routes = new Map<string, Route>();
  readonly machines = new Map<string, Machine>();
  traps: ArmedTrap[] = [];
  /** How far `advance` has put the time of day of real processes. No healing takes it back. */
  aheadMs = 0;
  private waiting: (() => void)[] = [];

  route(from: string, to: string): Route {
    return entry(this.routes, `${from} ${to}`, soundRoute);
  }

  machine(id: string): Machine {
    return entry(this.machines, id, soundMachine);
  }

  trapAt(
    point: CrashPoint,
    concerns: (agent: string) => boolean,
    server: string,
  ): ArmedTrap | undefined {
    return this.traps.find(
      (trap) =>
        trap.point === point &&
        (trap.agent === undefined || concerns(trap.agent)) &&
        (trap.server ?? server) === server,
    );
  }

  /** Calls back once, at the next change. */
  onChange(callback: () => void): void {
    this.waiting.push(callback);
  }

  changed(): void {
    for (const callback of this.waiting.splice(0)) callback();
  }

  mendRoutes(): void {
    for (const route of this.routes.values()) Object.assign(route, soundRoute());
  }

  mendMachines(): void {
    for (const machine of this.machines.values()) Object.assign(machine, soundMachine());
  }

  get data(): ConditionsData {
    const { owners, routes, machines, traps, aheadMs } = this;
    return { owners, routes, machines, traps, aheadMs };
  }

  adopt({ owners, routes, machines, traps, aheadMs }: ConditionsData): void {
    this.aheadMs = aheadMs;
    this.owners = owners;
    this.traps = traps;
    for (const [key, route] of routes) Object.assign(entry(this.routes, key, soundRoute), route);
    for (const [id, machine] of machines) Object.assign(this.machine(id), machine);
    this.changed();
  }
}

function entry<T>(map: Map<string, T>, key: string, create: () => T): T {
  if (!map.has(key)) map.set(key, create());
  return map.get(key)!;
}
