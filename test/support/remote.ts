// Runs a function in a Node process of its own, on the built package.
import { spawn } from 'node:child_process';
import path from 'node:path';

const AGENT = path.join(__dirname, 'agent.js');

/**
 * `task` is sent as source text, so it can use only its two arguments: the tools of agent.js, and `input`.
 * Returns `ready`, which the task resolves, `result`, and `exit`. `where` is a Namespace or a command prefix.
 */
export function start(where, task, input = null, node = process.execPath) {
  const command = [node, AGENT, String(task), JSON.stringify(input)];
  const options = { stdio: ['ignore', 'inherit', 'pipe', 'ipc'], timeout: 100_000, killSignal: 'SIGKILL' };
  const [program, ...args] = Array.isArray(where) ? [...where, ...command] : [];
  const child = program ? spawn(program, args, options) : where.spawn(command, options);
  let stderr = '';
  child.stderr.on('data', (text) => {
    stderr += text;
  });
  const exit = new Promise((resolve) => child.on('close', (code, signal) => resolve(signal ?? code)));
  const message = (name) => {
    const promise = new Promise((resolve, reject) => {
      child.on('message', (sent) => name in sent && resolve(sent[name]));
      exit.then((code) => reject(new Error(`The process ended (${code}) with no ${name}.\n${stderr}`)));
    });
    promise.catch(() => {});
    return promise;
  };
  return { ready: message('ready'), result: message('result'), exit, child };
}

export const run = (...args) => start(...args).result;
