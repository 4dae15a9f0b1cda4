// The tables of docs/choosing.md.
import fs from 'node:fs';
import path from 'node:path';
import { compare, toMarkdown } from '../../bench/compare';
import * as testing from '../../lib/testing';

let tables;

beforeAll(async () => {
  tables = await compare(testing);
}, 300_000);

const column = (scheme) => Object.values(tables.Middlebox).map((row) => row[scheme]);

test.each(['edo', 'inner-space'])('%s never corrupts the stream, or loses an option unnoticed', (scheme) => {
  expect(
    column(scheme).filter((outcome) => !['works', 'falls back', 'fails by name'].includes(outcome)),
  ).toEqual([]);
  expect(column(scheme)).toContain('works');
});

test('the page has today’s tables', () => {
  const page = fs.readFileSync(path.join(__dirname, '../../docs/choosing.md'), 'utf8');
  for (const table of Object.entries(tables)) expect(page).toContain(toMarkdown(...table));
});
