// This folder is `widetcp/register`, which puts the TCP of an unchanged program on widetcp. Every TCP server of Node's
// begins in `net.Server.prototype.listen`, and every client in `net.Socket.prototype.connect`, so it replaces those
// two, in servers.ts and clients.ts. settings.ts reads the environment.
import { takeOverClients } from './clients';
import { takeOverServers } from './servers';
import { applyEnvironment } from './settings';

const { client, server } = applyEnvironment(process.env.WIDETCP);
takeOverClients(client);
takeOverServers(server);
