export { Agent, type AgentOptions, HttpsAgent, type HttpsAgentOptions } from './agents';
export { connectTls, type TlsConnectOptions, type TransportOptions } from './connect';
export { type ServeOptions, serve } from './serve';
export { connector } from './undici';
export type { WithOptions } from './wrapper';
