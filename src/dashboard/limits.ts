const MiB = 1024 * 1024;

/** The bounds of the HTTP routes. docs/http.md says what happens past each. */
export const HTTP_LIMITS = {
  /** One body: the largest message by default, with room for base64. */
  bodyBytes: 24 * MiB,
  /** The bodies of all requests that have no answer yet. */
  openBodiesBytes: 96 * MiB,
  connections: 4096,
  /** How long a request may take to arrive. */
  receiveMs: 60_000,
  /** How deep a value may nest in JSON. */
  nesting: 1000,
  /** What a reply may gain by spelling out shared objects: values, with text at 16 bytes each. */
  repeatedValues: 1_000_000,
  /** How long the dashboard waits for the cluster when it only looks. */
  lookMs: 3000,
} as const;
