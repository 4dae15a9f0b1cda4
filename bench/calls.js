// Counts the calls of widetcp's JavaScript functions, at both ends, for one request and for one short connection.
// Unlike a rate, the count does not depend on the machine. Run this file to see which functions are called.
const { vethPair } = require('../test/support/namespaces');
const { startNode } = require('./measure');

const REPEATS = 1000;
const PORT = 6999;

/** Resolves with the calls for each of `requests` and `connections`, as a total and by function. */
async function countCalls(ends) {
  const [server, client] = ['server', 'client'].map((role, index) =>
    startNode(ends[index], 'calls-end.js', { role, host: ends[0].v4, port: PORT }),
  );
  const askBoth = (command) => Promise.all([server.ask(command), client.ask(command)]);
  const count = async (command) => {
    // The first ones also fill pools and reserve ports.
    await client.ask(command, REPEATS);
    await askBoth('take');
    await client.ask(command, REPEATS);
    const byFunction = new Map();
    for (const [name, calls] of (await askBoth('take')).flat())
      byFunction.set(name, (byFunction.get(name) ?? 0) + calls / REPEATS);
    return { total: Math.round([...byFunction.values()].reduce((sum, calls) => sum + calls)), byFunction };
  };
  try {
    await askBoth('start');
    return { request: await count('requests'), connection: await count('connections') };
  } finally {
    await Promise.all([client.stop(), server.stop()]);
  }
}

async function listCalls() {
  const ends = await vethPair();
  try {
    for (const [title, { total, byFunction }] of Object.entries(await countCalls(ends))) {
      console.log(`${total} calls for one ${title}`);
      for (const [name, calls] of [...byFunction].sort((a, b) => b[1] - a[1]))
        if (calls >= 0.5) console.log(`${calls.toFixed(0).padStart(5)} ${name}`);
    }
  } finally {
    for (const { namespace } of ends) namespace.close();
  }
}

module.exports = { countCalls };

if (require.main === module) listCalls();
