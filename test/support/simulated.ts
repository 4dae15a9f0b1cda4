import { once } from 'node:events';
import { Network } from '../../lib/testing';

export const CLIENT = '192.0.2.1';
export const SERVER = '192.0.2.2';

/** A client and a server stack on a simulated path. */
export function twoStacks(path = {}, stackOptions = {}) {
  const network = new Network(path);
  return {
    network,
    clock: network.clock,
    clientStack: network.addClient(CLIENT, stackOptions),
    serverStack: network.addServer(SERVER, stackOptions),
  };
}

/** The same, with one connection made. `options` go to both ends. */
export async function connectedPair(path = {}, options = {}, stackOptions = {}) {
  const stacks = twoStacks(path, stackOptions);
  const listener = stacks.serverStack.createServer({ allowHalfOpen: true, ...options }).listen(80);
  const client = stacks.clientStack.connect({ host: SERVER, port: 80, allowHalfOpen: true, ...options });
  const [[server]] = await stacks.clock.until(
    Promise.all([once(listener, 'connection'), once(client, 'connect')]),
  );
  return { ...stacks, listener, client, server };
}

/** Writes for as long as the socket takes data. */
export function flood(socket) {
  const chunk = Buffer.alloc(65536);
  const pump = () => {
    while (socket.write(chunk));
  };
  socket.on('drain', pump);
  pump();
}
