// One end of one measurement, in a process of its own.
const workloads = require('./workloads');

const { role, link, workload, settings, options, host, port } = JSON.parse(process.argv[2]);
const tcp = link ? require('..').createStack({ link }) : require('node:net');
// JSON cannot carry a function.
if (options?.tcpct?.respond) options.tcpct.respond = (request) => request;

const report = (message) => process.send(message);
process.on('disconnect', () => process.exit());

if (role === 'server') {
  const server = tcp.createServer({ noDelay: true, ...options }, (socket) => {
    socket.on('error', () => {});
    workloads[workload].serve(socket, settings, report);
  });
  server.listen({ port, host, backlog: 4096 }, () => report('listening'));
} else {
  const target = { host, port, noDelay: true, ...options };
  const connect = () => tcp.connect(target);
  workloads[workload].measure(connect, settings, () => report('warm')).then(report);
}
