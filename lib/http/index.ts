// This folder is `widetcp/http`, which runs Node's own HTTP and TLS over widetcp. Start with serve.ts for servers and
// connect.ts for clients. agents.ts and undici.ts adapt the latter to node:http and undici, and wrapper.ts makes a TLS
// or HTTP/2 socket show the connection beneath it. The files named for options carry those through TLS, and those named for
// messages and undici match them to HTTP messages.
export { Agent, type AgentOptions, HttpsAgent, type HttpsAgentOptions } from './agents';
export { connectTls, type TlsConnectOptions, type TransportOptions } from './connect';
export { type FetchOptions, fetch } from './fetch';
export { bindOptions } from './message-binding';
export { optionsOf } from './message-options';
export { type ServeOptions, serve } from './serve';
export { connector } from './undici';
export { interceptor } from './undici-options';
export type { WithOptions } from './wrapper';
