// What docs/architecture.md promises of the source, and the docs of themselves.
import fs from 'node:fs';
import path from 'node:path';

const root = path.join(__dirname, '..');
const read = (file) => fs.readFileSync(path.join(root, file), 'utf8');
const filesIn = (folder, extension) =>
  fs
    .readdirSync(path.join(root, folder), { recursive: true })
    .flatMap((name) => (name.endsWith(extension) ? path.join(folder, name) : []));

/** A folder may import from those before it. Every format and event is laid out in engine/layout. */
const LAYERS = [
  'util',
  'packet',
  'engine',
  'link',
  'tcp',
  'extensions',
  'wire',
  'net',
  'testing',
  'public',
  'options',
  'http',
  'register',
  'cli',
];

/** The same inside the protocol. */
const TCP_LAYERS = [
  'common',
  'stream',
  'extension',
  'congestion',
  'recovery',
  'receive',
  'send',
  'timers',
  'flows',
  'connection',
  'handshake',
  'host',
];

/** For each source file, the files that it imports, for their types or otherwise. */
const imports = new Map(
  filesIn('lib', '.ts').map((file) => [
    file,
    [...read(file).matchAll(/from '(\.[^']*)'/g)]
      .map(([, target]) => path.join(path.dirname(file), target))
      .map((target) =>
        fs.existsSync(path.join(root, `${target}.ts`)) ? `${target}.ts` : `${target}/index.ts`,
      ),
  ]),
);
const importsWhere = (isWrong) =>
  [...imports].flatMap(([file, targets]) =>
    targets.filter((target) => isWrong(file, target)).map((target) => `${file} imports ${target}`),
  );

test('imports point one way', () => {
  const layerOf = (file) => LAYERS.indexOf(file.split('/')[1].replace('.ts', ''));
  expect(
    importsWhere(
      (file, target) =>
        target !== 'lib/engine/layout.ts' && layerOf(file) >= 0 && layerOf(target) > layerOf(file),
    ),
  ).toEqual([]);
});

test('each folder of the protocol imports only from those below it', () => {
  const layerOf = (file) =>
    file.startsWith('lib/tcp/') ? TCP_LAYERS.indexOf(file.split('/')[2]) : undefined;
  expect(fs.readdirSync(path.join(root, 'lib/tcp')).sort()).toEqual(TCP_LAYERS.toSorted());
  expect(importsWhere((file, target) => layerOf(target) > layerOf(file))).toEqual([]);
});

test('extensions import nothing of the core but its interface', () => {
  expect(
    importsWhere(
      (file, target) =>
        file.startsWith('lib/extensions/') &&
        target.startsWith('lib/tcp/') &&
        target !== 'lib/tcp/extension/index.ts',
    ),
  ).toEqual([]);
});

test('no circle of imports in the protocol has more than four files, and no folder more than sixteen', () => {
  const reachFrom = (file) => {
    const reached = new Set(imports.get(file));
    for (const each of reached) for (const target of imports.get(each) ?? []) reached.add(target);
    return reached;
  };
  const reach = new Map(filesIn('lib/tcp', '.ts').map((file) => [file, reachFrom(file)]));
  const circles = [...reach].map(([file, reached]) =>
    [...reached].filter((other) => reach.get(other)?.has(file)),
  );
  expect(circles.filter(({ length }) => length > 4)).toEqual([]);
  expect(TCP_LAYERS.filter((name) => filesIn(`lib/tcp/${name}`, '.ts').length > 16)).toEqual([]);
});

test('only one place moves the end of a header', () => {
  expect(filesIn('lib', '.ts').filter((file) => read(file).includes('.extendHeader('))).toEqual([
    'lib/tcp/extension/inspection.ts',
  ]);
});

test('every link in the docs leads to a file and a heading', () => {
  const anchorsOf = (file) =>
    [...read(file).matchAll(/^#+ (.*)/gm)].map(([, title]) =>
      title
        .toLowerCase()
        .replace(/[^\w -]/g, '')
        .replaceAll(' ', '-'),
    );
  const broken = ['README.md', ...filesIn('docs', '.md')].flatMap((page) =>
    [...read(page).matchAll(/\]\(([^)#:]*)(?:#([^)]*))?\)/g)].flatMap(([link, name, anchor]) => {
      const file = name ? path.join(path.dirname(page), name) : page;
      return fs.existsSync(path.join(root, file)) && (!anchor || anchorsOf(file).includes(anchor))
        ? []
        : `${page}: ${link}`;
    }),
  );
  expect(broken).toEqual([]);
});
