// One end of one measurement, in a process of its own.
const workloads = require('./workloads');

const { role, link, workload, settings, options, host, port } = JSON.parse(process.argv[2]);
const tcp = link ? require('..').createStack({ link }) : require('node:net');

process.on('disconnect', () => process.exit());

if (role === 'server') {
  const server = tcp.createServer({ noDelay: true, ...options }, (socket) => {
    socket.on('error', () => {});
    workloads[workload].serve(socket, settings);
  });
  server.listen({ port, host, backlog: 4096 }, () => process.send('listening'));
} else {
  const connect = () => tcp.connect({ host, port, noDelay: true, ...options });
  workloads[workload].measure(connect, settings).then((rate) => process.send(rate));
}
