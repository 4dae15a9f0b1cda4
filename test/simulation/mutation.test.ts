// To see a seed that fails: node test/simulation/soak.js --seed N --verbose
import { failuresOf } from './simulator';

const load = (name) => require(`../../lib/${name}`);

test('no changed segment makes the stack or a decoder throw', async () => {
  expect(await failuresOf(load, 'mutation', 200)).toEqual([]);
});
