/** What commands print passes through here, and has its control characters spelled out. */
import { styleText } from 'node:util';
import { printable } from '../base/logger.js';

export type Cell = string | number | undefined;

export function print(line: string): void {
  process.stdout.write(`${printable(line)}\n`);
}

/** On one line, or indented for people. Either is valid JSON, since `printable` writes \uXXXX. */
export function printJson(value: unknown, indent?: number): void {
  const text = JSON.stringify(value ?? null, undefined, indent);
  process.stdout.write(`${text.split('\n').map(printable).join('\n')}\n`);
}

/** One line, written as the items come. A failure leaves it unfinished, so no reader takes it for all. */
export async function printJsonArray(items: AsyncIterable<object>): Promise<void> {
  let before = '[';
  for await (const item of items) {
    process.stdout.write(before + printable(JSON.stringify(item)));
    before = ',';
  }
  print(before === '[' ? '[]' : ']');
}

/** On standard error, apart from the results. */
export function warn(line: string): void {
  process.stderr.write(`${printable(line)}\n`);
}

/** Aligned columns, under a heading if there is one. */
export function printTable(rows: Cell[][], heading?: string[]): void {
  const all = heading ? [heading, ...rows] : rows;
  const cells = all.map((row) => row.map((cell) => printable(String(cell ?? '-'))));
  const widths: number[] = [];
  for (const row of cells) {
    row.forEach((cell, column) => (widths[column] = Math.max(widths[column] ?? 0, widthOf(cell))));
  }
  const lines = cells.map((row) =>
    row
      .map((cell, column) => cell + ' '.repeat(widths[column]! - widthOf(cell)))
      .join('  ')
      .trimEnd(),
  );
  if (heading && wantsColor()) lines[0] = styleText('bold', lines[0]!);
  process.stdout.write(lines.map((line) => `${line}\n`).join(''));
}

/** Shows how far a long job is, on standard error: in place on a terminal, else line by line. */
export function progress(): { show(text: string): void; done(): void } {
  const inPlace = process.stderr.isTTY;
  let shown = '';
  return {
    show(text) {
      if (text === shown) return;
      const line = printable(text);
      process.stderr.write(inPlace ? `\r${line.padEnd(shown.length)}` : `${line}\n`);
      shown = text;
    },
    done() {
      if (inPlace && shown) process.stderr.write('\n');
    },
  };
}

export function count(amount: number, noun: string): string {
  return `${amount} ${noun}${amount === 1 ? '' : 's'}`;
}

/** The end of a command's help. */
export function examples(...lines: string[]): string {
  return `\nExamples:\n${lines.map((line) => `  ${line}`).join('\n')}`;
}

function wantsColor(): boolean {
  return process.stdout.isTTY && !process.env.NO_COLOR && process.env.TERM !== 'dumb';
}

const WIDE = /[\p{Emoji_Presentation}\p{sc=Han}\p{sc=Hangul}\u3000-\u30ff\uff01-\uff60]/gu;

/** Terminal columns, near enough: marks take none, and East Asian letters and emoji two. */
function widthOf(text: string): number {
  return [...text.replace(/[\p{Mn}\p{Cf}]/gu, '').replace(WIDE, '  ')].length;
}
