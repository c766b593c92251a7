/** What a keyed agent can be found by. */
export type Labels = Readonly<Record<string, string>>;
