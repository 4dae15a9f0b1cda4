// On any host, every link does what node:net does, or fails with an error that names the cause.
import fs from 'node:fs';
import path from 'node:path';
import { SET_UPS } from './set-ups';
import { KINDS, World } from './world';

test.each(SET_UPS.map((setUp) => [setUp.name, setUp]))('%s', async (_, setUp) => {
  const worlds = Object.keys(KINDS).map((kind) => new World(kind));
  const byKind = (values) => Object.fromEntries(worlds.map(({ kind }, index) => [kind, values[index]]));
  const results = await Promise.all(
    worlds.map((world) =>
      setUp
        .run(world)
        .catch((error) => error.message)
        .finally(() => world.close()),
    ),
  );
  expect(byKind(results)).toEqual(byKind(worlds.map(({ kind }) => setUp[kind] ?? setUp.expected)));
});

test('the deployment page lists each set-up, and marks just those results that differ', () => {
  const page = fs.readFileSync(path.join(__dirname, '../../docs/deployment.md'), 'utf8');
  const rows = page.split('\n').map((line) => line.split('|').map((cell) => cell.trim()));
  const differs = (name) =>
    rows
      .find(([, first]) => first === name)
      ?.slice(2, 5)
      .map((cell) => cell !== 'Same');
  expect(SET_UPS.map(({ name }) => [name, differs(name)])).toEqual(
    SET_UPS.map((setUp) => [setUp.name, ['raw', 'packet', 'udp'].map((kind) => kind in setUp)]),
  );
});
