// Two HTTPS services that join one trace through a TCP option, with no trace header.
// It needs openssl, and "npm install @opentelemetry/api @opentelemetry/sdk-trace-base".
const { execSync } = require('node:child_process');
const { once } = require('node:events');
const https = require('node:https');
const { text } = require('node:stream/consumers');
const { ROOT_CONTEXT, SpanKind, trace } = require('@opentelemetry/api');
const {
  BasicTracerProvider,
  InMemorySpanExporter,
  SimpleSpanProcessor,
} = require('@opentelemetry/sdk-trace-base');
const { createStack } = require('widetcp');
const { HttpsAgent, optionsOf, serve } = require('widetcp/http');
const { traceContext } = require('widetcp/options');

// A real service would export its spans to a collector.
const exporter = new InMemorySpanExporter();
trace.setGlobalTracerProvider(
  new BasicTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }),
);
const tracer = trace.getTracer('example');

const pem = execSync(
  'openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout - -subj /CN=localhost -addext subjectAltName=DNS:localhost',
  { stdio: ['ignore', 'pipe', 'ignore'] },
);
// The UDP link needs no privilege. createStack() gives real TCP. The option fits an ordinary header.
const stack = createStack({ link: { type: 'udp' } });
const agent = new HttpsAgent({ stack, ca: pem, keepAlive: true });

/** Starts a service, whose span for each request is a child of the one that the request's option names. */
function startService(name, port, handle) {
  const server = https.createServer({ key: pem, cert: pem }, async (request, response) => {
    const caller = optionsOf(request).map(traceContext.decode).find(Boolean);
    const parent = caller
      ? trace.setSpanContext(ROOT_CONTEXT, { ...caller, traceFlags: caller.flags, isRemote: true })
      : ROOT_CONTEXT;
    const span = tracer.startSpan(`${name} ${request.url}`, { kind: SpanKind.SERVER }, parent);
    response.end(await handle(request, span));
    span.end();
  });
  serve(server, { stack }).listen(port);
}

async function get(port, path, span) {
  const { traceId, spanId, traceFlags: flags } = span?.spanContext() ?? {};
  const tcpOptions = span ? [traceContext.encode({ traceId, spanId, flags })] : [];
  const [response] = await once(https.get({ agent, host: 'localhost', port, path, tcpOptions }), 'response');
  return text(response);
}

function printTree(spans, parentId, indent = '') {
  for (const span of spans.filter(({ parentSpanContext }) => parentSpanContext?.spanId === parentId)) {
    console.log(indent + span.name);
    printTree(spans, span.spanContext().spanId, `${indent}  `);
  }
}

async function main() {
  startService('stock', 8444, (request) => `The headers were: ${Object.keys(request.headers).join(', ')}`);
  startService('shop', 8443, (request, span) => get(8444, `/count${request.url}`, span));
  console.log(await get(8443, '/apples'));
  await get(8443, '/pears');
  agent.destroy();
  await stack.close();
  printTree(exporter.getFinishedSpans());
}

main();
