// Follows docs/tutorial.md as a reader would, in two shells. The page's code blocks say what they are for:
// "js file=NAME" is saved, "sh terminal=N" is typed there, and "text terminal=N" is what must appear there next.
import fs from 'node:fs';
import path from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { scratchFolder } from '../support/decoders';
import { Namespace } from '../support/namespaces';

const root = path.join(__dirname, '../..');
const project = scratchFolder();
const page = fs.readFileSync(path.join(root, 'docs/tutorial.md'), 'utf8');
const blocks = [...page.matchAll(/^```(\w+)(?: \w+=(\S+))?\n(.*?)^```/gms)].map(
  ([, language, place, text]) => ({ language, place, text }),
);

/** Takes out what differs between runs of `widetcp decode`: a segment's number and time, the client's port, timestamps. */
const steady = (text) =>
  text
    .replace(/^\d+ \d+\.\d{6} /gm, '')
    .replace(/:\d{5}\b/g, ':PORT')
    .replace(/timestamps \d+ echo \d+/g, 'timestamps');

/** Matches the whole of an output. "..." stands for any lines if it is alone, and otherwise for the rest of its line. */
function patternFor(shown) {
  const lines = steady(shown).trimEnd().split('\n');
  const sourceOf = (line) => `${line.replace(/[^\w ]/g, '\\$&').replace(/(\\\.){3}$/, '.*')}\n`;
  return new RegExp(`^${lines.map((line) => (line === '...' ? '(.*\n)*' : sourceOf(line))).join('')}$`);
}

class Terminal {
  output = '';

  constructor(namespace) {
    // Bash reads a pipe a line at a time, so a shell that unshare or nsenter starts gets the lines that follow.
    // The timeout ends the whole process group, server included, even if this process is killed first.
    this.shell = namespace.spawn(['timeout', '-s', 'KILL', '120', 'bash'], {
      cwd: project('.'),
      detached: true,
      env: {
        PATH: `${path.dirname(process.execPath)}:${process.env.PATH}:/usr/sbin:/sbin`,
        HOME: project('.'),
        SHELL: '/bin/bash',
        npm_config_update_notifier: 'false',
      },
    });
    for (const stream of [this.shell.stdout, this.shell.stderr])
      stream.setEncoding('utf8').on('data', (text) => (this.output += text));
  }

  type(text) {
    this.shell.stdin.write(text);
  }

  async expectToShow(shown) {
    const pattern = patternFor(shown);
    const deadline = Date.now() + 30_000;
    while (!pattern.test(steady(this.output)) && Date.now() < deadline) await sleep(20);
    expect(steady(this.output)).toMatch(pattern);
    this.output = '';
  }

  /** Waits until the commands so far have ended, in silence. */
  async expectPrompt() {
    this.type('echo "status $?"\n');
    await this.expectToShow('status 0');
  }

  close() {
    if (this.shell.exitCode === null && this.shell.signalCode === null)
      process.kill(-this.shell.pid, 'SIGKILL');
  }
}

let namespace;
let terminals = {};

beforeAll(async () => {
  // The checkout stands in for "npm install widetcp", which package.test.ts covers.
  fs.mkdirSync(project('node_modules/.bin'), { recursive: true });
  fs.writeFileSync(project('package.json'), '{}');
  fs.symlinkSync(root, project('node_modules/widetcp'));
  fs.symlinkSync('../widetcp/bin/widetcp.js', project('node_modules/.bin/widetcp'));
  namespace = await Namespace.create();
  terminals = { 1: new Terminal(namespace), 2: new Terminal(namespace) };
});

afterAll(() => {
  for (const terminal of Object.values(terminals)) terminal.close();
  namespace?.close();
});

test('only the installation is left out', () => {
  expect(blocks.filter(({ place }) => !place).map(({ text }) => text)).toEqual([
    expect.stringContaining('npm install widetcp'),
  ]);
});

test('each step prints what the tutorial shows', async () => {
  const steps = blocks.filter(({ place }) => place);
  for (const [index, { language, place, text }] of steps.entries()) {
    if (language === 'js') fs.writeFileSync(project(place), text);
    else if (language === 'text') await terminals[place].expectToShow(text);
    else {
      terminals[place].type(text);
      if (steps[index + 1]?.language !== 'text') await terminals[place].expectPrompt();
    }
  }
  await terminals[2].expectPrompt();
  expect(terminals[1].output).toBe('');
});
