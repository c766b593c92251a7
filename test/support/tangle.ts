/** 60 arrays that stand for a tree of 2^60. */
export function tangle(): unknown {
  let value: unknown = [];
  for (let i = 0; i < 60; i++) value = [value, value];
  return value;
}
