// To see a seed that fails: node test/simulation/soak.js --seed N --verbose
import { failuresOf } from './simulator';

const load = (name) => require(`../../lib/${name}`);

test('a T/TCP request is delivered at most once, and whole if it was answered', async () => {
  expect(await failuresOf(load, 'restarts', 100)).toEqual([]);
});
