// The tables of docs/choosing.md.
import fs from 'node:fs';
import path from 'node:path';
import { compare, toMarkdown } from '../../bench/compare';
import * as testing from '../../lib/testing';

let tables;

beforeAll(async () => {
  tables = await compare(testing);
}, 300_000);

const RECUT = 'Merges, then cuts anew';

test.each(['EDO', 'EDO with TCP-AO', 'Inner Space'])(
  '%s never corrupts the stream, or loses an option unnoticed',
  (title) => {
    const outcomes = Object.entries(tables.Middlebox)
      .filter(([name]) => title !== 'EDO' || name !== RECUT)
      .map(([, row]) => row[title]);
    expect(outcomes.filter((outcome) => !['works', 'falls back', 'fails by name'].includes(outcome))).toEqual(
      [],
    );
    expect(outcomes).toContain('works');
  },
);

test('the one device that corrupts EDO is caught by TCP-AO', () => {
  expect(tables.Middlebox[RECUT]).toMatchObject({
    EDO: 'corrupts',
    'EDO with TCP-AO': expect.not.stringMatching('corrupts'),
  });
});

test('the page has today’s tables', () => {
  const page = fs.readFileSync(path.join(__dirname, '../../docs/choosing.md'), 'utf8');
  for (const table of Object.entries(tables)) expect(page).toContain(toMarkdown(...table));
});
