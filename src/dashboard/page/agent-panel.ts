import { clearAgent, showContents, showReport } from './agent-details.js';
import { act, get, Refresher } from './api.js';
import { byId, show } from './dom.js';
import { duration } from './format.js';
import type { Action, AgentContents, AgentReport, ServerCard } from './model.js';

const POLICY = ['strategy', 'replicas', 'criticality'] as const;

/** The panel of the one agent that the address names. */
export class AgentPanel {
  name: string | null = null;
  servers: ServerCard[] = [];
  /** Policy fields that the user has changed and not applied, which an answer must not overwrite. */
  private readonly edited = new Set<string>();
  private messages = 0;

  private readonly report = new Refresher(
    700,
    (signal) => get<AgentReport>('agent', { name: this.name! }, signal),
    (report) => this.showReport(report),
    (error) => show('agent-problem', error.message),
  );

  // Apart from the report, since a large state is slow to fetch and so is fetched less often.
  private readonly contents = new Refresher(
    700,
    (signal) => get<AgentContents>('contents', { name: this.name! }, signal),
    (contents) => showContents(this.name!, contents),
    (error) => show('state', error.message),
  );

  /** `perform` resolves with whether the action was done, having told the user if not. */
  constructor(perform: (action: Action) => Promise<boolean>) {
    byId('message-form').addEventListener('submit', (event) => {
      event.preventDefault();
      void this.sendMessage(event.submitter?.id === 'send' ? 'send' : 'call');
    });
    for (const kind of POLICY) {
      const field = byId<HTMLInputElement>(kind);
      field.addEventListener('input', () => this.edited.add(kind));
      field.form!.addEventListener('submit', async (event) => {
        event.preventDefault();
        const name = this.name!;
        const done = await perform(
          kind === 'strategy'
            ? { kind, name, strategy: field.value }
            : { kind, name, value: field.valueAsNumber },
        );
        if (done) this.edited.delete(kind);
      });
    }
  }

  open(name: string | null): void {
    this.name = name;
    this.edited.clear();
    this.messages++;
    clearAgent();
    for (const id of ['agent-problem', 'reply', 'policy-reason']) show(id);
    for (const form of byId('agent').querySelectorAll('form')) form.reset();
    show('agent-name', name ?? '');
    byId('agent').hidden = name === null;
    this.refresh();
  }

  refresh(): void {
    for (const part of [this.report, this.contents]) {
      if (this.name === null) part.stop();
      else part.now();
    }
  }

  private showReport(report: AgentReport): void {
    show('agent-problem');
    showReport(report, this.servers);
    for (const kind of POLICY) {
      const field = byId<HTMLInputElement>(kind);
      const value = report.status[kind] ?? '';
      const text = typeof value === 'number' ? String(Number(value.toFixed(2))) : value;
      if (!this.edited.has(kind) && field.value !== text) field.value = text;
    }
  }

  private async sendMessage(kind: 'call' | 'send'): Promise<void> {
    const message = ++this.messages;
    const tell = (tone: string, text: string, tookMs?: number) => {
      if (message !== this.messages) return;
      byId('reply').className = tone;
      byId('reply').dataset.took = tookMs === undefined ? '' : duration(tookMs);
      show('reply', text);
    };
    const handler = byId<HTMLInputElement>('handler').value.trim();
    const began = performance.now();
    try {
      const args = parseArguments(byId<HTMLInputElement>('arguments').value);
      tell('quiet', 'Waiting for the agent…');
      const { reply } = await act({ kind, name: this.name!, handler, args });
      tell('', reply ?? 'Sent.', performance.now() - began);
    } catch (error) {
      tell('error', (error as Error).message);
    }
    this.refresh();
  }
}

function parseArguments(text: string): unknown[] {
  try {
    return JSON.parse(`[${text}]`) as unknown[];
  } catch {
    throw new Error('Write the arguments as JSON, with commas between: 1, "two", {"three": 3}');
  }
}
