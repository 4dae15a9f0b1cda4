// Clients of PostgreSQL and Redis, over TCP, TLS and a Unix socket. It knows nothing of widetcp.
import { once } from 'node:events';
import fs from 'node:fs';
import Redis from 'ioredis';
import pg from 'pg';

const [folder] = process.argv.slice(2);
const large = 'x'.repeat(2e6);
const result = { postgres: [] };

for (const where of [{ host: 'localhost' }, { host: 'localhost', ssl: true }, { host: folder }]) {
  const client = new pg.Client({ user: 'test', database: 'postgres', keepAlive: true, ...where });
  await client.connect();
  const query = `select $1::text as echo, ssl, inet_client_port() as port from pg_stat_ssl where pid = pg_backend_pid()`;
  const [{ echo, ssl, port }] = (await client.query(query, [large])).rows;
  // The server's end is always the kernel's. This looks for the client's.
  const local = RegExp(`: 0100007F:${port?.toString(16).padStart(4, '0')} \\S+ 01 `, 'i');
  result.postgres.push([echo === large, ssl, local.test(fs.readFileSync('/proc/net/tcp', 'latin1'))]);
  await client.end();
}

const redis = new Redis(6379, '127.0.0.1');
const counts = await redis.del('n').then(() => redis.pipeline(Array(5000).fill(['incr', 'n'])).exec());
await redis.set('large', large);
await Promise.all([redis.client('KILL', 'SKIPME', 'no'), once(redis, 'ready')]);
result.redis = [counts.at(-1), (await redis.get('large')) === large, await redis.quit()];
console.log(JSON.stringify(result));
