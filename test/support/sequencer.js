// With no record of earlier runs, jest starts with the largest files. These are short and slow, and would then be
// left to run alone at the end.
const { default: Sequencer } = require('@jest/test-sequencer');

const isSlow = ({ path }) => /(one-segment|package|table|performance)\.test\.ts$/.test(path);

module.exports = class extends Sequencer {
  sort(tests) {
    return super.sort(tests).sort((a, b) => isSlow(b) - isSlow(a));
  }
};
