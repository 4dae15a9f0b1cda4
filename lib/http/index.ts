export { Agent, type AgentOptions, HttpsAgent, type HttpsAgentOptions } from './agents';
export { connector, connectTls, type TlsConnectOptions, type TransportOptions } from './connect';
export { type ServeOptions, serve } from './serve';
export type { WithOptions } from './wrapper';
