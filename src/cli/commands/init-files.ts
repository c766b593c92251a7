/** What `darx init` writes. The code works in an ESM and in a CommonJS project. */

export const PROJECT_FILES = {
  'agents/counter.ts': `import { TaskShell } from 'darx';

export class Counter extends TaskShell {
  // All that is replicated. Change it as you would any object.
  state = { count: 0 };

  // Each method is a message that the agent handles, one at a time.
  add(amount: number): number {
    return (this.state.count += amount);
  }

  get(): number {
    return this.state.count;
  }
}
`,

  'client.ts': `import { connect } from 'darx';
import { Counter } from './agents/counter.js';

async function main() {
  const darx = await connect(process.env.DARX_CONNECT?.split(',') ?? '127.0.0.1:6789');
  const hits = await darx.startTask(Counter, 'hits');
  const count = await hits.call.add(1);
  const { leader } = await hits.status();
  console.log(\`The count is \${count}, and the leader is on \${leader}.\`);
  await darx.close();
}

void main();
`,

  'test/counter.test.ts': `import assert from 'node:assert/strict';
import { test } from 'node:test';
import { TestCluster } from 'darx/testing';
import { Counter } from '../agents/counter.js';

test('counts every call once, though its leader crashes', async (t) => {
  const cluster = await TestCluster.start({ agents: [Counter], servers: 3 });
  t.after(() => cluster.stop());
  const hits = await cluster.client.startTask(Counter, 'hits');

  const calls = Array.from({ length: 100 }, () => hits.call.add(1));
  await cluster.crashLeaderOf(hits);
  await Promise.all(calls);

  assert.equal(await hits.call.get(), 100);
});
`,

  'darx.yaml': `agents: ./agents
servers: 3
tasks:
  - { name: hits, type: Counter, replicas: 3, strategy: passive }
`,
};

/** Written only where the project has none of its own. */
export const SUPPORT_FILES = {
  'tsconfig.json': `{
  "compilerOptions": {
    "target": "ES2023",
    "module": "NodeNext",
    "types": ["node"],
    "strict": true,
    "skipLibCheck": true,
    "noEmit": true
  }
}
`,
};

/** For package.json, unless it has a script of that name. */
export const SCRIPTS = {
  start: 'darx launch darx.yaml --watch',
  client: 'jiti client.ts',
  test: 'jiti test/counter.test.ts',
};
