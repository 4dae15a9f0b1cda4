// Takes the client's address from the option that a load balancer has added.
const { createStack } = require('widetcp');

async function main() {
  // The UDP link needs no privilege. createStack() gives real TCP.
  const stack = createStack({ link: { type: 'udp' } });
  const settings = {
    // Anyone can send such an option, so it is believed only from the balancer's own address.
    clientAddress: { format: 'toa', trust: ['127.0.0.1'] },
    // A SYN cookie would forget the SYN's options.
    synCookies: 'never',
  };
  // Some balancers mark the first data and not the SYN, so the address is read once that has come.
  const answer = (socket) => socket.once('data', () => socket.end(`You are ${socket.remoteAddress}`));
  stack.createServer(settings, answer).listen(8080, '127.0.0.1');

  // The rest plays the balancer. TOA is the client's port and address.
  const toa = { kind: 254, data: Buffer.from([0xc0, 0x00, 203, 0, 113, 7]) };
  const connect = (options) => stack.connect({ host: '127.0.0.1', port: 8080, ...options });
  const ask = async (socket) => console.log(String(await socket.end('Who am I?').toArray()));
  await ask(connect({ synOptions: [toa] }));
  await ask(connect().sendOption(toa));
  await ask(connect({ synOptions: [toa], localAddress: '127.0.0.66' }));
  await stack.close();
}

main();
