// Starts a process whose functions a test can call.
import { start } from './remote';

/**
 * `[file, name]` is a function in a file of the tests, which takes the tools of agent.js and `input`, and returns an
 * object of calls. The result has the same calls, which return promises, and `child` and `exit`.
 */
export function driven(where, [file, name], input, node = process.execPath) {
  const task = (tools, { file, name, input }) => {
    const calls = require(`../${file}`)[name](tools, input);
    process.on('message', async ({ id, call, args }) =>
      process.send({ id, value: await calls[call](...args) }),
    );
    tools.ready();
  };
  const { child, ready, exit } = start(where, task, { file, name, input }, node);
  const waiting = [];
  child.on('message', ({ id, value }) => waiting[id]?.(value));
  const call = async (call, args) => {
    await ready;
    const answer = new Promise((resolve) => child.send({ id: waiting.push(resolve) - 1, call, args }));
    return Promise.race([answer, exit.then((code) => `the program ended with ${code}`)]);
  };
  const own = { child, exit };
  return new Proxy(own, {
    get: (_, key) => (key in own || key === 'then' ? own[key] : (...args) => call(key, args)),
  });
}
