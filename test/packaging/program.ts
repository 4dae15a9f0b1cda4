// Never run: it must compile against the installed package.
import * as http from 'node:http';
import type * as kernel from 'node:net';
import net, { createStack, type OptionEvent } from 'widetcp';
import { Agent, connectTls, optionsOf, serve, type WithOptions } from 'widetcp/http';
import { clientAddress, OptionReader, traceContext } from 'widetcp/options';
import { Network } from 'widetcp/testing';

const stack = Math.random() ? createStack() : new Network().addServer('192.0.2.1');
const server: net.Server = stack.createServer({ optionSpace: 'edo' }, (socket: net.Socket) => {
  socket.on('option', (option) => (option satisfies OptionEvent).offset).pipe(socket);
});
server
  .on('connection', (socket) => socket.once('option', ({ data }) => data.length))
  .listen(7000, '127.0.0.1');
server.address() satisfies net.AddressInfo | null;

const options: kernel.TcpNetConnectOpts = { port: 80, autoSelectFamily: true, noDelay: true };
net.connect(options) satisfies kernel.Socket;
net.createServer({ pauseOnConnect: true } as kernel.ServerOpts).listen({ port: 80 } as kernel.ListenOptions);
new net.Socket({ allowHalfOpen: true } as kernel.SocketConstructorOpts).on(
  'close',
  (hadError) => hadError satisfies boolean,
);

const site = http.createServer((request) => (request.socket as WithOptions).peerSynOptions);
serve(site, { stack, optionSpace: 'edo' }).listen(80).closeAllConnections();
http.get({ agent: new Agent({ stack, keepAlive: true, optionSpace: 'edo' }) });
connectTls({ port: 443, host: 'example.com', ca: '', optionSpace: 'edo' }).info().rtt satisfies number;

http.get(
  { tcpOptions: [traceContext.encode({ traceId: '', spanId: '' })] },
  (response) => clientAddress(optionsOf(response), 'toa')?.port,
);
new OptionReader(net.Socket()).read(1)?.options[0].offset satisfies number | undefined;
class Derived extends net.Socket {}
new Derived().peerSyn?.ttl satisfies number | undefined;
for (const { remoteAddress, rtt } of stack.connections()) remoteAddress.repeat(rtt);
