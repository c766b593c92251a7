// Browsers load this file too, so it imports nothing.

/** @internal An object on which every name is a method. It is no thenable, so it can be awaited. */
export function handlerProxy<Shape>(invoke: (handler: string, args: unknown[]) => unknown): Shape {
  let last: string | undefined;
  let method: unknown;
  const get = (_: object, name: string | symbol): unknown => {
    if (typeof name === 'symbol' || name === 'then' || name === 'toJSON') return undefined;
    if (name !== last) {
      last = name;
      method = (...args: unknown[]) => invoke(name, args);
    }
    return method;
  };
  return new Proxy({}, { get }) as Shape;
}
