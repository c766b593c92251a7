/**
 * Gives classes the names under which they are passed. esbuild calls a class that refers to itself
 * `_Name`, which users would see in their logs. Its own cure, `keepNames`, also renames every closure
 * as it is made, which is slow. test/package/entry-points.test.ts finds a class that needs this.
 */
export function keepNames(classes: Record<string, object>): void {
  for (const [value, one] of Object.entries(classes)) Object.defineProperty(one, 'name', { value });
}
