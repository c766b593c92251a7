import { expect } from 'chai';
import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import type { Browser, BrowserContextOptions, Page } from 'playwright-core';

function findChromium(): string | undefined {
  const folders = (process.env.PATH ?? '').split(delimiter);
  return (
    process.env.CHROMIUM_PATH ??
    ['chromium', 'chromium-browser', 'google-chrome']
      .flatMap((name) => folders.map((folder) => join(folder, name)))
      .find(existsSync)
  );
}

/**
 * Call it first inside `describe`. It returns a function that opens a page. A test fails if one of
 * its pages throws, breaks its security policy or asks for anything from elsewhere.
 */
export function browserPages(): (url: string, options?: BrowserContextOptions) => Promise<Page> {
  let browser: Browser | undefined;
  const complaints: string[] = [];

  before(async function () {
    const executablePath = findChromium();
    if (!executablePath) {
      const reason = 'Chromium is not on PATH. Install it, or set CHROMIUM_PATH.';
      if (process.env.CI) throw new Error(reason);
      console.log(`    Skipped: ${reason}`);
      this.skip();
    }
    const { chromium } = await import('playwright-core');
    browser = await chromium.launch({ executablePath, args: ['--disable-gpu', '--disable-quic'] });
  });
  afterEach(async () => {
    for (const context of browser?.contexts() ?? []) await context.close();
    expect(complaints.splice(0)).to.deep.equal([]);
  });
  after(() => browser?.close());

  return async (url, options) => {
    const page = await browser!.newPage({ viewport: { width: 1440, height: 1000 }, ...options });
    page.on('pageerror', (error) => complaints.push(error.message));
    page.on('console', (line) => {
      if (!line.text().startsWith('Failed to load resource')) complaints.push(line.text());
    });
    page.on('request', (request) => {
      if (!request.url().startsWith(new URL(url).origin)) complaints.push(request.url());
    });
    await page.goto(url);
    return page;
  };
}

/** Waits until something that matches the selector shows the text. */
export function shows(page: Page, selector: string, hasText: string | RegExp): Promise<void> {
  return page.locator(selector, { hasText }).first().waitFor();
}
