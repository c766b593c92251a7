import { expect } from 'chai';

/** Callers that each keep one numbered message to a Witness in flight. */
export function startLoad(task, callers, prefix = 'c') {
  const replies = new Set();
  const errors = [];
  let acknowledged = 0;
  let running = true;
  const loops = Array.from({ length: callers }, async (_, caller) => {
    for (let serial = 0; running && errors.length === 0; serial++) {
      try {
        replies.add(await task.call.note(prefix + caller, serial));
        acknowledged++;
      } catch (error) {
        errors.push(error);
      }
    }
  });
  return {
    /** Resolves once this many more calls have been answered. */
    async progress(cluster, calls = 4 * callers) {
      const target = acknowledged + calls;
      await cluster.until(() => errors.length > 0 || acknowledged >= target);
      expect(errors).to.deep.equal([]);
    },
    /** Stops, and checks that each acknowledged call was applied once, in order, with its own reply. */
    async verify() {
      running = false;
      await Promise.all(loops);
      expect(errors).to.deep.equal([]);
      expect(await task.call.report()).to.deep.equal({ total: acknowledged, faults: [] });
      expect(replies.size).to.equal(acknowledged);
    },
  };
}
