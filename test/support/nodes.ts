// The builds of Node that scripts/need-nodes.sh fetches.
import path from 'node:path';

export const NODE_MAJORS = [20, 22, 24];

export const nodeBinary = (major, arch = process.arch) =>
  path.join(__dirname, '../../node_modules/.cache/nodes', `${arch}@${major}`);
