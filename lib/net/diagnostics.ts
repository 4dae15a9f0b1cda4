// The diagnostics channels of node:net, with the same messages.
import { channel } from 'node:diagnostics_channel';

export const clientSockets = channel('net.client.socket');
export const serverSockets = channel('net.server.socket');
export const listenStarts = channel('tracing:net.server.listen:asyncStart');
export const listenEnds = channel('tracing:net.server.listen:asyncEnd');
export const listenErrors = channel('tracing:net.server.listen:error');
