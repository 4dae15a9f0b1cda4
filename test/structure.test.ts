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
  'http',
  'cli',
];

test('imports point one way', () => {
  const layerOf = (file) => LAYERS.indexOf(file.split('/')[1].replace('.ts', ''));
  const backward = filesIn('lib', '.ts').flatMap((file) =>
    [...read(file).matchAll(/from '(\.[^']*)'/g)]
      .map(([, target]) => path.join(path.dirname(file), target))
      .filter(
        (target) => target !== 'lib/engine/layout' && layerOf(file) >= 0 && layerOf(target) > layerOf(file),
      )
      .map((target) => `${file} imports ${target}`),
  );
  expect(backward).toEqual([]);
});

test('only one place moves the end of a header', () => {
  expect(filesIn('lib', '.ts').filter((file) => read(file).includes('.extendHeader('))).toEqual([
    'lib/tcp/extension/session.ts',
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
