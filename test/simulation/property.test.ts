// To see a seed that fails: node test/simulation/soak.js --seed N --verbose
import { failuresOf } from './simulator';

const load = (name) => require(`../../lib/${name}`);

test('bytes and options arrive once and in order, and every error is true', async () => {
  expect(await failuresOf(load, 'conversation', 800)).toEqual([]);
});
