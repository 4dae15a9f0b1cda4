import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import path from 'node:path';
import { scratchFolder } from './support/decoders';
import { Namespace } from './support/namespaces';

const root = path.join(__dirname, '..');
const scratch = scratchFolder();
const run = (cwd, program, ...args) => execFileSync(program, args, { cwd, encoding: 'utf8', stdio: 'pipe' });

/** The JavaScript samples of a page. */
function samplesOf(page) {
  return [...fs.readFileSync(path.join(root, page), 'utf8').matchAll(/```js\n(.*?)```/gs)].map(
    ([, code]) => code,
  );
}

test('npm start verifies a transfer, and shows the wire', () => {
  const output = run(root, 'npm', 'start');
  expect(output).toMatch(/SYN\/ACK .*EDO Supported/);
  expect(output).toMatch(/extension area \(204 bytes\)/);
  expect(output).toMatch(/Verified 512 MiB and 8192 options.*\nRate: \d/);
});

describe('the tarball, installed in an empty project without running a script', () => {
  const project = scratch('project');
  let namespace;

  beforeAll(async () => {
    // Packing rebuilds the addon, so it happens in a copy.
    const copy = scratch('copy');
    const leftOut = ['.git', 'build', 'dist', 'node_modules', 'prebuilds'].map((name) =>
      path.join(root, name),
    );
    fs.cpSync(root, copy, { recursive: true, filter: (file) => !leftOut.includes(file) });
    fs.symlinkSync(path.join(root, 'node_modules'), path.join(copy, 'node_modules'));
    const tarball = run(copy, 'npm', 'pack').trim().split('\n').at(-1);
    fs.mkdirSync(project);
    fs.writeFileSync(path.join(project, 'package.json'), '{}');
    run(project, 'npm', 'install', '--ignore-scripts', '--prefer-offline', path.join(copy, tarball));
    namespace = await Namespace.create();
  }, 400_000);

  afterAll(() => namespace?.close());

  function runSample(code) {
    fs.writeFileSync(path.join(project, 'sample.mjs'), code);
    return namespace.sh(`cd '${project}' && timeout 20 '${process.execPath}' sample.mjs`);
  }

  test('gives the same classes to require and to both kinds of import', () => {
    const code = `
      import { createRequire } from 'node:module';
      import net, { Socket } from 'widetcp';
      import { Network } from 'widetcp/testing';
      const required = createRequire(import.meta.url)('widetcp');
      console.log(net.Socket === Socket && required.Socket === Socket && required.default.Socket === Socket, typeof Network);`;
    expect(runSample(code)).toBe('true function\n');
  });

  test('has types that a strict program compiles against', () => {
    const code = `
      import { createStack, type OptionEvent } from 'widetcp';
      import { Network } from 'widetcp/testing';
      const stack = Math.random() ? createStack() : new Network().addServer('192.0.2.1');
      stack.createServer({ optionSpace: 'edo' }, (socket) => {
        socket.on('option', (option) => (option satisfies OptionEvent).offset).pipe(socket);
      }).listen(7000, '127.0.0.1');`;
    fs.writeFileSync(path.join(project, 'program.ts'), code);
    const flags = [
      '--noEmit',
      '--strict',
      '--module',
      'node16',
      '--types',
      'node',
      '--typeRoots',
      path.join(root, 'node_modules/@types'),
    ];
    expect(run(project, path.join(root, 'node_modules/.bin/tsc'), ...flags, 'program.ts')).toBe('');
  });

  const pages = ['README.md', ...fs.readdirSync(path.join(root, 'docs')).map((name) => `docs/${name}`)];
  test.each(pages.flatMap((page) => samplesOf(page).map((code, index) => [index + 1, page, code])))(
    'runs sample %i of %s, which prints what it says',
    (_index, _page, code) => {
      const promised = [...code.matchAll(/\/\/ Prints: (.*)/g)].map(([, line]) => `${line}\n`);
      expect(promised).not.toEqual([]);
      expect(runSample(code)).toBe(promised.join(''));
    },
  );
});
