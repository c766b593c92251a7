/** The page keeps nothing: it mirrors the conversation, and follows the job that is answering. */
import { connect, DarxError } from 'darx/browser';
import type { Chat } from '../agents/chat.js';
import { approvalSignal, readAnswer, type Exchange } from '../agents/exchange.js';
import { ExchangeView } from './view.js';

const log = document.querySelector('#log')!;
const welcome = document.querySelector<HTMLElement>('#welcome')!;
const problem = document.querySelector<HTMLElement>('#problem')!;
const form = document.querySelector('form')!;
const input = document.querySelector('input')!;
const send = document.querySelector<HTMLButtonElement>('#send')!;
const stop = document.querySelector<HTMLButtonElement>('#stop')!;

function complain(error: unknown): void {
  const foreign = error instanceof DarxError && error.code === 'FORBIDDEN';
  problem.textContent = foreign ? 'This conversation is not yours.' : String(error);
  problem.hidden = false;
}

async function main() {
  const user = await (await fetch('/me')).text();
  if (!location.hash) history.replaceState(null, '', `#${user}.${Date.now().toString(36)}`);
  addEventListener('hashchange', () => location.reload());

  const chat = connect('/darx').task<Chat>('Chat', location.hash.slice(1));
  const mirror = await chat.mirror({ onError: complain });
  const views: ExchangeView[] = [];

  function open(exchange: Exchange, index: number): ExchangeView {
    const view = new ExchangeView(log, exchange.question, (toolCallId, approved) => {
      chat.signal(approvalSignal(index, toolCallId), approved).catch(complain);
    });
    if (!exchange.end) {
      readAnswer(chat.job(exchange.job), (parts) => view.show(parts)).catch(complain);
    }
    return view;
  }

  function render(): void {
    const { exchanges } = mirror.state;
    for (const [index, exchange] of exchanges.entries()) {
      const view = (views[index] ??= open(exchange, index));
      if (exchange.end) view.show(exchange.parts, exchange.end);
    }
    const running = exchanges.find(({ end }) => !end);
    welcome.hidden = exchanges.length > 0;
    send.hidden = send.disabled = running !== undefined;
    stop.hidden = !running;
    stop.onclick = () => running && chat.job(running.job).cancel().catch(complain);
  }

  function ask(question: string): void {
    problem.hidden = true;
    input.value = '';
    chat.call.ask(question).catch((error: unknown) => {
      input.value ||= question;
      complain(error);
    });
  }

  form.onsubmit = (event) => {
    event.preventDefault();
    if (input.value.trim()) ask(input.value);
  };
  for (const hint of welcome.querySelectorAll('button')) hint.onclick = () => ask(hint.innerText);
  mirror.subscribe(render);
  render();
}

main().catch(complain);
