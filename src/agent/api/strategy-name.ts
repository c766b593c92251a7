/** How a replicant is kept up to date. */
export type StrategyName = 'passive' | 'active' | 'quorum';
