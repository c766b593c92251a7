import { DarxError } from '../base/errors.js';
import type { Machine, Route } from './faults/conditions.js';
import { breakWires } from './faults/wire.js';
import type { CrashPoint, Target, Trap, TrapOptions } from './options.js';
import type { ProcessTable } from './process-table.js';
import { nameOf } from './task-name.js';

/** Spoils routes, clocks and disks, and arms traps. `TestCluster` documents each fault. */
export class FaultInjector {
  constructor(private readonly processes: ProcessTable) {}

  async crashAt(point: CrashPoint, { task, server }: TrapOptions = {}): Promise<Trap> {
    const { processes } = this;
    const id = server && processes.server(server).id;
    const { serial, sprung } = processes.traps.arm(point, task && nameOf(task), id);
    await processes.publish();
    const disarm = (): Promise<void> => {
      processes.traps.disarm(serial);
      return processes.publish();
    };
    return { sprung, disarm };
  }

  partition(
    side: Target | readonly Target[],
    otherSide: Target | readonly Target[],
    { oneWay = false }: { oneWay?: boolean } = {},
  ): Promise<() => Promise<void>> {
    return this.spoilRoutes('partition', side, otherSide, oneWay, { cut: true }, { cut: false });
  }

  async isolate(side: Target | readonly Target[]): Promise<() => Promise<void>> {
    const inside = this.idsOf(side);
    const outside = this.processes.all.map(({ id }) => id).filter((id) => !inside.includes(id));
    return this.partition(inside, outside);
  }

  delay(
    side: Target | readonly Target[],
    otherSide: Target | readonly Target[],
    ms: number,
    { oneWay = false }: { oneWay?: boolean } = {},
  ): Promise<() => Promise<void>> {
    const what = `delay of ${ms} ms`;
    return this.spoilRoutes(what, side, otherSide, oneWay, { delayMs: ms }, { delayMs: 0 });
  }

  async breakStreams(target: Target, other?: Target): Promise<void> {
    const [one, two] = this.idsOf(other ? [target, other] : target);
    this.processes.record(`break the streams of ${one}${two ? ` with ${two}` : ''}`);
    breakWires(this.processes.backend.world, one!, two);
    await Promise.all(this.processes.lives.map((life) => life.breakStreams(one!, two)));
  }

  async skewClock(target: Target, ms: number): Promise<void> {
    const { id } = this.processes.find(target);
    this.processes.record(`skew the clock of ${id} by ${ms} ms`);
    this.processes.backend.world.conditions.machine(id).skewMs = ms;
    await this.processes.publish();
  }

  async slowDisk(server: string, ms: number): Promise<void> {
    this.spoilDisk(server, `slow the disk of ${server} by ${ms} ms`).diskDelayMs = ms;
    await this.processes.publish();
  }

  async failDisk(server: string, failure: 'full' | 'error' | 'none' = 'error'): Promise<void> {
    const machine = this.spoilDisk(server, `disk failure of ${server}: ${failure}`);
    machine.diskFailure = failure === 'none' ? undefined : failure;
    await this.processes.publish();
  }

  async fillHeap(server: string, share: number): Promise<void> {
    const { id } = this.processes.server(server);
    this.processes.record(`fill ${share} of the heap of ${id}`);
    this.processes.backend.world.conditions.machine(id).heapShare = share;
    await this.processes.publish();
  }

  /** The processes learn of it at the next `publish()`. */
  mendAll(): void {
    const { processes } = this;
    const { conditions } = processes.backend.world;
    conditions.mendRoutes();
    conditions.mendMachines();
    processes.traps.disarmAll();
  }

  private idsOf(targets: Target | readonly Target[]): string[] {
    return [targets].flat().map((target) => this.processes.find(target).id);
  }

  /** Notes the fault, and gives the machine to set it on. */
  private spoilDisk(server: string, what: string): Machine {
    if (this.processes.server(server).launch.ephemeral) {
      throw new DarxError('UNSUPPORTED', `${server} is ephemeral, so it has no disk to spoil.`);
    }
    this.processes.record(what);
    return this.processes.backend.world.conditions.machine(server);
  }

  private async spoilRoutes(
    fault: string,
    side: Target | readonly Target[],
    otherSide: Target | readonly Target[],
    oneWay: boolean,
    spoiled: Partial<Route>,
    mended: Partial<Route>,
  ): Promise<() => Promise<void>> {
    const { conditions } = this.processes.backend.world;
    const [from, to] = [this.idsOf(side), this.idsOf(otherSide)];
    const what = `${fault} ${from.join(',')} ${oneWay ? '->' : '<->'} ${to.join(',')}`;
    const routes = from.flatMap((a) =>
      to.flatMap((b) => [conditions.route(a, b), ...(oneWay ? [] : [conditions.route(b, a)])]),
    );
    const set = async (line: string, change: Partial<Route>): Promise<void> => {
      this.processes.record(line);
      for (const route of routes) Object.assign(route, change);
      await this.processes.publish();
    };
    await set(what, spoiled);
    return () => set(`end ${what}`, mended);
  }
}
