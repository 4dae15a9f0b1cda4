// Reads messages with `for await`, each together with the option that was sent with it.
const { once } = require('node:events');
const { createStack } = require('widetcp');
const { OptionReader } = require('widetcp/options');

// The ExID is for a network that you control.
const PRIORITY = 0xa001;

async function main() {
  // The UDP link needs no privilege. createStack() gives real TCP.
  const stack = createStack({ link: { type: 'udp' } });
  const server = stack.createServer().listen(7000, '127.0.0.1');

  const client = stack.connect(7000, '127.0.0.1');
  for (const [priority, message] of ['sleep', 'eat', 'run'].entries())
    client.sendOption({ exid: PRIORITY, data: Buffer.from([priority]) }).write(message);
  client.end();

  const [socket] = await once(server, 'connection');
  // Each option starts a new piece. A long message may go on in further pieces, which have no options.
  for await (const { data, options } of new OptionReader(socket))
    console.log(`${data} has priority ${options[0].data[0]}`);
  await stack.close();
}

main();
