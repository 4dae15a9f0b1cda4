import { Namespace } from '../support/namespaces';
import { NODE_MAJORS, nodeBinary } from '../support/nodes';
import { run } from '../support/remote';

async function traces(major, module) {
  const namespace = await Namespace.create();
  namespace.sh(`nft 'add table ip silence
    add chain ip silence in { type filter hook input priority 0; }
    add rule ip silence in tcp dport 9 drop'`);
  const task = async (tools, module) => {
    const result = await require('../parity/trace')(tools[module]);
    process.send({ result }, () => process.exit());
    await new Promise(() => {});
  };
  return run(namespace, task, module, nodeBinary(major)).finally(() => namespace.close());
}

test.each(NODE_MAJORS)('on Node %i, every scenario leaves the same trace as with node:net', async (major) => {
  const [theirs, ours] = await Promise.all([traces(major, 'net'), traces(major, 'widetcp')]);
  expect(Object.keys(theirs).length).toBeGreaterThan(45);
  expect(Object.entries(theirs).filter(([, { notes }]) => /HUNG|FAILED/.test(notes))).toEqual([]);
  expect(ours).toEqual(theirs);
});
