export const loaders: Record<string, () => unknown>;
export function requiresBuiltIns(): boolean;
