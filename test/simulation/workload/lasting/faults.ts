/** The faults that last. Each is told to the oracle as it is made. */
import type { DiskCopy } from 'darx/testing';
import { NameClient } from '../../../../src/naming/name-client.js';
import { Sandbox } from '../../../../src/testing/faults/sandbox.js';
import { request } from '../operator.js';
import type { Stage } from '../stage.js';
import type { Oracle } from './oracle.js';

const FOR_EVER_MS = 1e9;

/** Each kind as often as it is to be drawn. */
export const LASTING_FAULTS = [
  ...['hung disk', 'hung disk', 'hung disk', 'dead server', 'dead server', 'dead server'],
  ...['cut', 'cut', 'cut from names', 'cut from names', 'isolation', 'isolation'],
  ...['names down', 'names down', 'names restored', 'clock step', 'clock step', 'slow link'],
] as const;

export type LastingFault = (typeof LASTING_FAULTS)[number];

export class Faults {
  /** Hears of a server that has been cut off from all other servers and the name service. */
  onIsolation: ((server: string) => void) | undefined;
  /** The name service's disk from before the agents started, and the one that a restore replaced. */
  private oldNames: DiskCopy | undefined;
  private trueNames: DiskCopy | undefined;

  constructor(
    private readonly stage: Stage,
    private readonly oracle: Oracle,
    /** Faults are aimed at the leader of this agent more often than at other servers. */
    private readonly focus: string,
  ) {}

  async backUpNames(): Promise<void> {
    this.oldNames = await this.copyNames();
    await this.stage.cluster.restart('names');
  }

  async make(fault: LastingFault): Promise<void> {
    const { cluster, dice } = this.stage;
    const server = dice.chance(0.35) ? this.oracle.viewOf(this.focus)!.leader : this.anyServer();
    const others = cluster.servers.filter((id) => id !== server);
    switch (fault) {
      case 'hung disk':
        return this.hang(server);
      case 'dead server':
        return dice.chance(0.2)
          ? cluster.pause(server)
          : cluster.crash(server, { silent: dice.chance(0.3) });
      case 'cut':
        return this.cut(server, dice.shuffled([...others, 'client']).slice(0, dice.between(1, 2)));
      case 'cut from names':
        return this.cut(server, ['names']);
      case 'isolation':
        await this.cut(server, [...others, 'names', ...(dice.chance(0.4) ? ['client'] : [])]);
        return this.onIsolation?.(server);
      case 'names down':
        return dice.chance(0.3)
          ? this.hang('names')
          : cluster.crash('names', { silent: dice.chance(0.3) });
      case 'names restored':
        return this.restoreNames();
      case 'clock step': {
        const ms = dice.pick([-1, 1]) * dice.span(20_000, 7_200_000);
        const targets = dice.pick([[server], ['client'], cluster.servers]);
        for (const target of targets) await cluster.skewClock(target, ms);
        return;
      }
      case 'slow link':
        await cluster.delay(server, others, dice.span(10, 150));
    }
  }

  /** Asks for a handover, which may well be unable to finish. */
  askForHandover(): void {
    const task = this.stage.cluster.client.findTask(this.stage.homeOf(this.focus));
    this.stage.start(request(task.setLeaderAt(this.anyServer())));
  }

  async end(): Promise<void> {
    const { cluster } = this.stage;
    if (this.trueNames) {
      await cluster.slowDisk('names', 0);
      await cluster.restart('names', { disk: this.trueNames });
    }
    this.trueNames = undefined;
    await cluster.heal();
    this.oracle.heal();
  }

  private anyServer(): string {
    return this.stage.dice.pick(this.stage.cluster.servers);
  }

  private hang(id: string): Promise<void> {
    this.oracle.hungDisks.add(id);
    return this.stage.cluster.slowDisk(id, FOR_EVER_MS);
  }

  private async cut(one: string, others: string[]): Promise<void> {
    const { cluster, dice } = this.stage;
    const [from, to] = dice.shuffled([[one], others]);
    this.oracle.cut(one, others);
    await cluster.partition(from!, to!, { oneWay: dice.chance(0.3) });
  }

  private async copyNames(): Promise<DiskCopy> {
    await this.stage.cluster.crash('names');
    return this.stage.cluster.copyDisk('names');
  }

  /** Another tenant may raise the revision past all that the servers know, before they are back. */
  private async restoreNames(): Promise<void> {
    const { cluster, dice } = this.stage;
    this.oracle.namesRestored = true;
    this.trueNames = await this.copyNames();
    const mend = await cluster.partition('names', cluster.servers);
    await cluster.restart('names', { disk: this.oldNames! });
    if (dice.chance(0.7)) {
      const { backend } = cluster['processes'];
      const sandbox = new Sandbox(backend.world, 'tenant');
      const { env, network } = backend.client(sandbox, { log: { level: 'silent' } });
      const names = new NameClient(env, network, cluster.addressOf('names'));
      const write = (_: unknown, i: number) => names.swap(`other/${i}`, 0, Uint8Array.of(1));
      await Promise.all(Array.from({ length: 200 }, write));
      await names.close();
    }
    await mend();
  }
}
