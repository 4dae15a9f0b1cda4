// How long a fresh process takes to load widetcp, and to be listening on the default link.
const { text } = require('node:stream/consumers');

const PROCESSES = 15;
const SCRIPT = `
  const start = process.hrtime.bigint();
  const elapsed = () => Number(process.hrtime.bigint() - start) / 1e6;
  const widetcp = require(process.argv[1]);
  const loaded = elapsed();
  const modules = Object.keys(require.cache).length;
  widetcp.createServer().listen(6998, () => {
    const listening = elapsed();
    process.stdout.write(JSON.stringify({ loaded, listening, modules }), () => process.exit());
  });`;

/** Resolves with one result for each process. Times are in milliseconds. */
async function timeLoading({ namespace }) {
  const command = [process.execPath, '-e', SCRIPT, require.resolve('..')];
  const runs = [];
  while (runs.length < PROCESSES)
    runs.push(
      JSON.parse(await text(namespace.spawn(command, { stdio: ['ignore', 'pipe', 'inherit'] }).stdout)),
    );
  return runs;
}

module.exports = { timeLoading };
