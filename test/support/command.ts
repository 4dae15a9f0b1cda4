// Runs the built `widetcp` command.
import { spawn } from 'node:child_process';
import path from 'node:path';

export const COMMAND = [process.execPath, path.join(__dirname, '../../bin/widetcp.js')];

/** Standard input stays open unless there is `input`. `says` waits for a pattern in either output. */
export function startCommand(args, { input, namespace, prefix = [] } = {}) {
  const [program, ...rest] = [...prefix, ...COMMAND, ...args.map(String)];
  const options = { timeout: 100_000, killSignal: 'SIGKILL' };
  const child = namespace ? namespace.spawn([program, ...rest], options) : spawn(program, rest, options);
  const output = { stdout: '', stderr: '' };
  for (const name of Object.keys(output))
    child[name].setEncoding('latin1').on('data', (text) => (output[name] += text));
  child.stdin.on('error', () => {});
  if (input !== undefined && input !== null) child.stdin.end(input);
  const done = new Promise((resolve) => child.on('close', (status) => resolve({ status, ...output })));
  const says = (pattern) =>
    new Promise((resolve, reject) => {
      const check = () => pattern.test(output.stdout + output.stderr) && resolve();
      for (const name of Object.keys(output)) child[name].on('data', check);
      check();
      done.then(() => reject(new Error(`It ended without saying ${pattern}:\n${output.stderr}`)));
    });
  return { child, done, says };
}

export const runCommand = (args, options) => startCommand(args, { input: '', ...options }).done;
export const jsonLines = (text) =>
  text
    .split('\n')
    .filter(Boolean)
    .map((line) => JSON.parse(line));
