const MiB = 1024 * 1024;

/** The bounds of the HTTP routes. docs/http.md says what happens past each. */
export const HTTP_LIMITS = {
  /** One body: the largest message by default, with room for base64. */
  bodyBytes: 24 * MiB,
  /** The bodies of all requests that have no answer yet. */
  openBodiesBytes: 96 * MiB,
  connections: 4096,
  /** The agents in one page of a listing. */
  listed: 1000,
  /** How often a stream of events sends a comment, so that no proxy takes it for dead. */
  keepOpenMs: 15_000,
  /** How long a request may take to arrive. */
  receiveMs: 60_000,
  /** How long a probe, a scrape or the dashboard waits for an answer from the cluster. */
  lookMs: 3000,
} as const;
