/**
 * The two things of the whole Node process that simulations borrow while any of them runs.
 *
 * Unhandled rejections go to the simulation, and not to the test runner, so that they fail a seed.
 *
 * Errors get stacks without frames. A stack travels with its error, and the paths in it would make
 * frames differ in size from one checkout to the next, and with them the whole run. The frames are
 * kept aside, and put back on the error that fails a seed.
 */
type Catcher = (error: unknown) => void;

const MOST_STACKS = 1000;

const catchers = new Set<Catcher>();
const framesByHeading = new Map<string, NodeJS.CallSite[]>();
let listeners: NodeJS.UnhandledRejectionListener[] = [];
let formatStack = Error.prepareStackTrace;

function onRejection(error: unknown): void {
  for (const catcher of catchers) catcher(error);
}

function headingOnly(error: Error, frames: NodeJS.CallSite[]): string {
  const heading = Error.prototype.toString.call(error);
  if (framesByHeading.size >= MOST_STACKS) framesByHeading.clear();
  // The first is where it was thrown, and later ones are its copies on other processes.
  if (!framesByHeading.has(heading)) framesByHeading.set(heading, frames);
  return heading;
}

/** Returns the function that gives the process back. */
export function borrowProcess(catcher: Catcher): () => void {
  if (catchers.size === 0) {
    listeners = process.listeners('unhandledRejection');
    process.removeAllListeners('unhandledRejection').on('unhandledRejection', onRejection);
    formatStack = Error.prepareStackTrace;
    Error.prepareStackTrace = headingOnly;
  }
  catchers.add(catcher);
  return () => {
    catchers.delete(catcher);
    if (catchers.size > 0) return;
    process.off('unhandledRejection', onRejection);
    for (const listener of listeners) process.on('unhandledRejection', listener);
    Error.prepareStackTrace = formatStack;
    framesByHeading.clear();
  };
}

/** Works also for a handler's error that has crossed the network, since it goes by the heading. */
export function restoreStack(error: unknown): void {
  if (!(error instanceof Error)) return;
  const frames = framesByHeading.get(error.stack ?? '');
  if (frames) Reflect.set(error, 'stack', formatStack?.(error, frames) ?? error.stack);
}
