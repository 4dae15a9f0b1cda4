// The package as a user gets it, in empty projects outside the checkout.
import { execFileSync, spawnSync } from 'node:child_process';
import fs from 'node:fs';
import path from 'node:path';
import { scratchFolder } from '../support/decoders';
import { Namespace } from '../support/namespaces';
import { NODE_MAJORS, nodeBinary } from '../support/nodes';

const root = path.join(__dirname, '../..');
const scratch = scratchFolder();
const tool = (name) => path.join(root, 'node_modules/.bin', name);
const run = (cwd, program, ...args) => execFileSync(program, args, { cwd, encoding: 'utf8', stdio: 'pipe' });
const copy = scratch('copy');
let tarball;
let namespace;

/** The JavaScript samples of a page. A block that names a file is not one: tutorial.test.ts runs those. */
function samplesOf(page) {
  return [...fs.readFileSync(path.join(root, page), 'utf8').matchAll(/```js\n(.*?)```/gs)].map(
    ([, code]) => code,
  );
}

function install(name, ...args) {
  const project = scratch(name);
  fs.mkdirSync(project);
  fs.writeFileSync(path.join(project, 'package.json'), '{}');
  run(project, 'npm', 'install', '--prefer-offline', '--no-audit', ...args);
  return project;
}

function runIn(project, code, node = process.execPath) {
  fs.writeFileSync(path.join(project, 'sample.mjs'), code);
  return namespace.sh(`cd '${project}' && timeout 100 env ${node} sample.mjs`);
}

function expectSampleToPrint(project, code, node?) {
  const promised = [...code.matchAll(/\/\/ Prints: (.*)/g)].map(([, line]) => `${line}\n`);
  expect(promised).not.toEqual([]);
  expect(runIn(project, code, node)).toBe(promised.join(''));
}

const [README_EXAMPLE] = samplesOf('README.md');
const OPEN_A_LINK = `
  import { createStack } from 'widetcp';
  try { createStack({ link: { type: 'udp' } }); console.log('opened'); } catch (error) { console.log(error.code, error.message); }`;

beforeAll(async () => {
  namespace = await Namespace.create();
  const leftOut = ['.git', 'build', 'dist', 'modules', 'node_modules', 'prebuilds'].map((name) =>
    path.join(root, name),
  );
  fs.cpSync(root, copy, { recursive: true, filter: (file) => !leftOut.includes(file) });
  run(
    copy,
    'sh',
    '-c',
    'git init -q && git add . && git -c user.name=test -c user.email=test@example.com commit -qm copy',
  );
  fs.symlinkSync(path.join(root, 'node_modules'), path.join(copy, 'node_modules'));
  tarball = path.join(copy, run(copy, 'npm', 'pack').trim().split('\n').at(-1));
}, 400_000);

afterAll(() => namespace?.close());

test('publint and arethetypeswrong find nothing', () => {
  expect(run(copy, tool('publint'), 'run', '--strict', tarball)).not.toMatch(/Errors|Warnings/);
  expect(run(copy, tool('attw'), '--no-color', tarball)).toMatch(/No problems found/);
});

test('the check of the prebuilds passes them, and would refuse one that needs a recent glibc', () => {
  expect(run(copy, process.execPath, 'scripts/check-prebuilds.js')).toMatch(
    /x64 loads on glibc 2.17\n.*arm64 loads on glibc 2.17/,
  );
  fs.cpSync(path.join(copy, 'prebuilds'), scratch('newer'), { recursive: true });
  fs.copyFileSync('/bin/ls', scratch(`newer/linux-${process.arch}/widetcp.glibc.node`));
  const check = spawnSync(process.execPath, ['scripts/check-prebuilds.js', scratch('newer')], {
    cwd: copy,
    encoding: 'utf8',
  });
  expect([check.status, check.stdout]).toEqual([1, expect.stringMatching(/needs GLIBC_2\.[23]\d/)]);
});

test('from a git URL, the JavaScript, the types and the addon are built', () => {
  const project = install('from-git', `git+file://${copy}`);
  const files = ['dist/index.d.ts', 'build/Release/widetcp.node', 'prebuilds'];
  expect(files.map((file) => fs.existsSync(path.join(project, 'node_modules/widetcp', file)))).toEqual([
    true,
    true,
    false,
  ]);
  expectSampleToPrint(project, README_EXAMPLE);
}, 400_000);

describe('from the tarball, without running a script', () => {
  let project;

  beforeAll(() => {
    project = install('from-tarball', '--ignore-scripts', tarball);
  });

  test.each(NODE_MAJORS)('the README’s example runs on Node %i', (major) => {
    expectSampleToPrint(project, README_EXAMPLE, nodeBinary(major));
  });

  test('the other architecture’s prebuild runs under emulation', () => {
    const [arch, machine] = process.arch === 'x64' ? ['arm64', 'aarch64'] : ['x64', 'x86_64'];
    const node = `qemu-${machine} -L /usr/${machine}-linux-gnu ${nodeBinary(20, arch)}`;
    expectSampleToPrint(project, README_EXAMPLE, node);
    const code = `
      import { randomBytes } from 'node:crypto';
      import { Network } from 'widetcp/testing';
      const network = new Network({ loss: 0.02, corrupt: 0.02 });
      const bytes = randomBytes(300_001);
      network.addServer('192.0.2.2').createServer({ optionSpace: 'edo' }, (socket) => socket.end(bytes)).listen(80);
      const socket = network.addClient('192.0.2.1').connect({ host: '192.0.2.2', port: 80, optionSpace: 'edo' });
      console.log(process.arch, Buffer.concat(await network.clock.until(socket.toArray())).equals(bytes));`;
    expect(runIn(project, code, node)).toBe(`${arch} true\n`);
  }, 300_000);

  test('the command and the dissector are installed', () => {
    expect(run(project, 'node_modules/.bin/widetcp', 'doctor')).toMatch(/ok +udp link/);
    expect(fs.existsSync(path.join(project, 'node_modules/widetcp/wireshark/widetcp.lua'))).toBe(true);
  });

  test('the extensions are loaded only when one is asked for', () => {
    const code = `
      import { createRequire } from 'node:module';
      import { createStack } from 'widetcp';
      const isLoaded = () => Object.keys(createRequire(import.meta.url).cache).some((file) => file.includes('extensions'));
      const stack = createStack({ link: { type: 'udp' } });
      stack.createServer();
      const before = isLoaded();
      stack.createServer({ optionSpace: 'edo' });
      console.log(before, isLoaded());`;
    expect(runIn(project, code)).toBe('false true\n');
  });

  test.each(['--import', '--require'])('%s widetcp/register takes over a program', (flag) => {
    const code = `
      import net from 'node:net';
      const server = net.createServer((socket) => socket.end(socket.info().state)).listen(7000);
      console.log(String(await net.connect(7000).toArray()));
      server.close();`;
    expect(runIn(project, code, `${process.execPath} ${flag} widetcp/register`)).toBe('ESTABLISHED\n');
  });

  test('require and both kinds of import give the same classes', () => {
    const code = `
      import { createRequire } from 'node:module';
      import net, { Socket, BlockList } from 'widetcp';
      import { Agent } from 'widetcp/http';
      import { Network } from 'widetcp/testing';
      const require = createRequire(import.meta.url);
      const sockets = [net.Socket, require('widetcp').Socket, require('widetcp').default.Socket];
      console.log(sockets.every((each) => each === Socket), Agent === require('widetcp/http').Agent, typeof Network, typeof BlockList);`;
    expect(runIn(project, code)).toBe('true true function function\n');
  });

  test.each(['program.ts', 'program.mts'])(
    'a strict %s compiles, with our types where node:net’s are wanted',
    (file) => {
      fs.copyFileSync(path.join(__dirname, 'program.ts'), path.join(project, file));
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
      expect(spawnSync(tool('tsc'), [...flags, file], { cwd: project, encoding: 'utf8' })).toMatchObject({
        status: 0,
        stdout: '',
      });
    },
  );

  test('two jest files load the addon in one process, and leave no handle open', () => {
    const code = `test('echo', async () => {
      const stack = require('widetcp').createStack({ link: { type: 'udp' } });
      stack.createServer((socket) => socket.pipe(socket)).listen(80);
      expect(String(await stack.connect(80, '127.0.0.1').end('hi').toArray())).toBe('hi');
      await stack.close();
    });`;
    for (const name of ['a', 'b']) fs.writeFileSync(path.join(project, `${name}.test.js`), code);
    const { status, stderr } = spawnSync(tool('jest'), ['--runInBand', '--detectOpenHandles'], {
      cwd: project,
      encoding: 'utf8',
      timeout: 60_000,
    });
    expect([status, /2 passed/.test(stderr), /open handle/.test(stderr)]).toEqual([0, true, false]);
  });

  describe('where no prebuild fits', () => {
    const pretend = (name, code) => {
      fs.writeFileSync(scratch(`${name}.js`), code);
      return `${process.execPath} --require ${scratch(`${name}.js`)}`;
    };
    const systems = {
      Alpine: () => `LIBC=musl ${process.execPath}`,
      'another musl system': () =>
        pretend(
          'musl',
          `const fs = require('fs'), read = fs.readFileSync;
          fs.readFileSync = (file, ...rest) => (file === '/proc/self/maps' ? '/lib/ld-musl-x86_64.so.1' : read(file, ...rest));`,
        ),
      'another architecture': () => pretend('riscv', `require('os').arch = () => 'riscv64';`),
      'an older glibc': () =>
        pretend('glibc', `process.dlopen = () => { throw new Error("version 'GLIBC_2.17' not found"); };`),
    };

    /** Runs the install script with a node-gyp that only says that it was called. */
    function runInstallScript(node) {
      fs.writeFileSync(scratch('node-gyp'), '#!/bin/sh\necho "node-gyp $1"', { mode: 0o755 });
      return run(
        path.join(project, 'node_modules/widetcp'),
        'sh',
        '-c',
        `PATH=${scratch('.')}:$PATH env ${node} scripts/install.js`,
      );
    }

    test.each(Object.keys(systems))('%s builds from source, or is told to', (name) => {
      expect(runIn(project, OPEN_A_LINK, systems[name]())).toMatch(
        /^ERR_ADDON_UNAVAILABLE .*\n.*npm rebuild widetcp/,
      );
      expect(runInstallScript(systems[name]())).toBe('node-gyp rebuild\n');
    });

    test('a system that has one builds nothing', () => {
      expect(runInstallScript(process.execPath)).toBe('');
    });

    test('macOS installs and imports, and opening a link says why it cannot', () => {
      const node = pretend('darwin', `Object.defineProperty(process, 'platform', { value: 'darwin' });`);
      expect(runInstallScript(node)).toMatch(/^widetcp needs Linux/);
      expect(runIn(project, OPEN_A_LINK, node)).toMatch(/^ERR_ADDON_UNAVAILABLE widetcp needs Linux.*darwin/);
    });
  });

  describe('with the packages that the docs use', () => {
    beforeAll(() => {
      for (const name of ['fastify', 'undici', 'ws'])
        fs.symlinkSync(path.join(root, 'node_modules', name), path.join(project, 'node_modules', name));
    });

    const pages = ['README.md', ...fs.readdirSync(path.join(root, 'docs')).map((name) => `docs/${name}`)];
    test.each(pages.flatMap((page) => samplesOf(page).map((code, index) => [index + 1, page, code])))(
      'sample %i of %s prints what it says',
      (_index, _page, code) => expectSampleToPrint(project, code),
    );
  });
});
