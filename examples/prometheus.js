// Serves a stack's figures to Prometheus, at /metrics. It needs CAP_NET_RAW, and "npm install prom-client".
// Usage: node examples/prometheus.js [port]
const http = require('node:http');
const { Counter, Gauge, register } = require('prom-client');
const { getDefaultStack } = require('widetcp');
const { serve } = require('widetcp/http');

const stack = getDefaultStack();

/** `read` returns a number, or an object with one for each value of `label`. It runs at each scrape. */
function metric(Type, name, help, read, label) {
  new Type({
    name: `widetcp_${name}`,
    help,
    labelNames: label ? [label] : [],
    collect() {
      this.reset();
      if (!label) this.inc(read());
      else for (const [value, count] of Object.entries(read())) this.inc({ [label]: value }, count);
    },
  });
}

function countByState() {
  const counts = { 'TIME-WAIT': stack.stats().timeWait };
  for (const { state } of stack.connections()) counts[state] = (counts[state] ?? 0) + 1;
  return counts;
}

metric(Counter, 'segments_received_total', 'Segments received', () => stack.stats().segmentsIn);
metric(Counter, 'segments_sent_total', 'Segments sent', () => stack.stats().segmentsOut);
metric(Counter, 'retransmits_total', 'Segments sent again', () => stack.stats().retransmits);
metric(Counter, 'drops_total', 'Segments dropped', () => stack.stats().drops, 'reason');
metric(Gauge, 'send_buffer_bytes', 'Memory for unacknowledged data', () => stack.stats().sendBufferBytes);
// This one visits every connection. With very many, use stats().connections.
metric(Gauge, 'connections', 'Connections', countByState, 'state');

const server = http.createServer(async (request, response) => {
  if (request.url !== '/metrics') response.end('Hello\n');
  else response.setHeader('Content-Type', register.contentType).end(await register.metrics());
});
serve(server).listen(Number(process.argv[2] ?? 9464), () =>
  console.log(`Listening on port ${server.address().port}`),
);
