import { combinations, sweep } from './simulator/one-segment';

const load = (name) => require(`../../lib/${name}`);

test.each(combinations())(
  '$name survives any one segment being lost, repeated or delayed',
  async (combination) => {
    const { runs, failures } = await sweep(load, combination);
    expect(failures).toEqual([]);
    expect(runs).toBeGreaterThan(50);
  },
);
