// Two machines behind the kernel's own layer-4 balancing, by the recipe in docs/deployment.md.
import fs from 'node:fs';
import path from 'node:path';
import { forward, nft, routeAllVia, sh, World } from '../hosts/world';
import { run, start } from '../support/remote';

const SECRET = 'thirty-two bytes that are secret';
const [, RECIPE] = /```nft\n(.*?)```/s.exec(
  fs.readFileSync(path.join(__dirname, '../../docs/deployment.md'), 'utf8'),
);

let world;
let client;
let balancer;
let machines;

beforeEach(async () => {
  world = new World('raw');
  ({ host: balancer, peer: client } = await world.pair());
  machines = [];
  for (const subnet of [1, 2]) {
    const [gateway, machine] = balancer.namespace.link(await world.namespace(), subnet);
    routeAllVia(machine, gateway);
    machines.push(machine);
  }
  forward(balancer);
  nft(balancer, RECIPE.replaceAll('203.0.113.1', balancer.v4).replaceAll('10.0.', '10.77.'));
});

afterEach(() => world.close());

async function serve(settings, secrets = [SECRET, SECRET]) {
  const task = ({ open, record, ready }, { name, secret, settings }) => {
    const answer = (socket) => {
      const got = record(socket);
      const { synCookie, earlyBytes, extensions } = socket.info();
      const seen = () => got.options.map(({ data }) => data.length);
      socket.on('end', () =>
        socket.end(
          JSON.stringify({
            name,
            synCookie,
            isEarly: earlyBytes > 0,
            extensions,
            options: seen(),
            from: socket.remoteAddress,
          }),
        ),
      );
    };
    open({ cookieSecret: Buffer.from(secret) })
      .createServer({ ...settings, allowHalfOpen: true }, answer)
      .listen(443, '0.0.0.0', () => ready());
  };
  const started = machines.map(({ namespace }, name) =>
    start(namespace, task, { name, secret: secrets[name], settings }),
  );
  await Promise.all(started.map(({ ready }) => ready));
}

/** Makes requests one after another, so that each can use what the ones before it have learned. */
const ask = (kind, settings, optionBytes = 0) =>
  run(
    client.namespace,
    async ({ open }, { kind, host, settings, optionBytes }) => {
      const tcp = open(kind);
      const answers = [];
      while (answers.length < 24) {
        const socket = tcp.connect({ host, port: 443, ...settings });
        if (optionBytes) socket.sendOption({ exid: 0xa001, data: Buffer.alloc(optionBytes) });
        answers.push(JSON.parse(await socket.end('request').toArray()));
      }
      return answers;
    },
    { kind, host: balancer.v4, settings, optionBytes },
  );

const machinesIn = (answers) => new Set(answers.map(({ name }) => name)).size;

test('Linux reaches both machines through SYN cookies, and they see its own address', async () => {
  await serve({ synCookies: 'always' });
  const answers = await ask('linux', {});
  expect(answers).toEqual(Array(24).fill(expect.objectContaining({ synCookie: true, from: client.v4 })));
  expect(machinesIn(answers)).toBe(2);
});

test.each(['edo', 'long-options', 'inner-space', 'tcpct'])(
  'a long option reaches both machines with %s',
  async (optionSpace) => {
    await serve({ optionSpace });
    const answers = await ask({}, { optionSpace, requireOptionSpace: true }, 200);
    expect(answers).toEqual(Array(24).fill(expect.objectContaining({ options: [200] })));
    expect(machinesIn(answers)).toBe(2);
  },
);

test('each machine honours the Fast Open cookie that the other gave, only if they share the secret', async () => {
  await serve({ fastOpen: true });
  const [, ...later] = await ask({}, { fastOpen: true });
  expect([later.every(({ isEarly }) => isEarly), machinesIn(later)]).toEqual([true, 2]);

  for (const { namespace } of machines) namespace.children.at(-1).kill('SIGKILL');
  for (const machine of machines) sh(machine, 'while ss -Hltn | grep -q .; do sleep 0.01; done');
  await serve({ fastOpen: true }, [SECRET, `${SECRET}, but another`]);
  expect((await ask({}, { fastOpen: true })).slice(1).every(({ isEarly }) => isEarly)).toBe(false);
});

test('a handshake that one machine answers with a SYN cookie can be finished by the other', async () => {
  await serve({ synCookies: 'always' });
  // This stands for a balancer without state whose hash changes in mid-handshake.
  nft(
    balancer,
    `flush ruleset
    table ip moving {
      chain inbound {
        type filter hook prerouting priority -300
        ip daddr ${balancer.v4} tcp flags syn ip daddr set ${machines[0].v4} accept
        ip daddr ${balancer.v4} tcp dport 443 ip daddr set ${machines[1].v4}
      }
      chain outbound { type filter hook postrouting priority 0; tcp sport 443 ip saddr set ${balancer.v4}; }
    }`,
  );
  expect(await ask('linux', {})).toEqual(
    Array(24).fill(expect.objectContaining({ name: 1, synCookie: true })),
  );
});
