// To see a seed that fails: node test/simulation/soak.js --seed N --verbose
import { failuresOf } from './simulator';

const load = (name) => require(`../../lib/${name}`);

test('every reply of TCPCT arrives whole, and nothing is left behind', async () => {
  expect(await failuresOf(load, 'replies', 100)).toEqual([]);
});
