import type { ToolUIPart } from 'ai';
import type { Exchange, Part } from '../agents/exchange.js';

/** Draws a question and its answer. What a model says is only ever set as text, never as HTML. */
export class ExchangeView {
  readonly #answer = element('div', 'answer running');
  readonly #decide: (toolCallId: string, approved: boolean) => void;
  #ended = false;

  constructor(log: Element, question: string, decide: (id: string, approved: boolean) => void) {
    this.#decide = decide;
    log.append(element('p', 'question', question), this.#answer);
  }

  show(parts: Part[], end?: Exchange['end']): void {
    if (this.#ended) return;
    this.#ended = end !== undefined;
    const nodes = parts.flatMap((part) => {
      if (part.type === 'step-start') return [];
      return part.type === 'text' ? element('p', 'text', part.text) : this.#card(part);
    });
    if (end === 'cancelled') nodes.push(element('p', 'note', 'Stopped'));
    if (end === 'failed')
      nodes.push(element('p', 'note failed', 'No whole answer came. Try again.'));
    this.#answer.classList.toggle('running', !end);
    this.#answer.replaceChildren(...nodes);
  }

  #card(call: ToolUIPart): HTMLElement {
    const fields = Object.entries(Object(call.input)).flatMap(([name, value]) => [
      element('dt', '', name),
      element('dd', '', String(value)),
    ]);
    const title = element('h3', '', call.type.slice('tool-'.length));
    return element('section', 'tool', title, element('dl', '', ...fields), this.#outcome(call));
  }

  #outcome(call: ToolUIPart): HTMLElement {
    if (call.state === 'output-available') return element('p', 'outcome', String(call.output));
    if (call.state === 'output-error') return element('p', 'outcome failed', call.errorText);
    if (this.#ended) return element('p', 'outcome', 'Not finished');
    const choices = element('fieldset', '');
    for (const approved of [true, false]) {
      const button = element('button', approved ? 'primary' : '', approved ? 'Approve' : 'Decline');
      button.onclick = () => {
        choices.disabled = true;
        this.#decide(call.toolCallId, approved);
      };
      choices.append(button);
    }
    return choices;
  }
}

function element<Tag extends keyof HTMLElementTagNameMap>(
  tag: Tag,
  className: string,
  ...children: (Node | string)[]
): HTMLElementTagNameMap[Tag] {
  const node = Object.assign(document.createElement(tag), { className });
  node.append(...children);
  return node;
}
