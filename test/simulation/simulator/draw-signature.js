// Turns a conversation into a signed one. Both ends get the same key, and lose what a signature cannot go with.
const { BOXES } = require('./draw-path');

const REFUSED = [
  ...['aggregate', 'echoCookie', 'rfc1072Echo', 'fastOpen', 'ttcp'],
  ...['optionSpace', 'requireOptionSpace', 'longOptions', 'extendedSegments', 'innerSpace', 'tcpct'],
];

function drawKey(dice) {
  if (dice.chance(0.3)) return { md5Key: 'secret' };
  const algorithm = dice.often('hmac-sha-1-96', 'aes-128-cmac-96');
  const includeOptions = dice.chance(0.8);
  const keys = [{ sendId: 1, recvId: 1, secret: 'secret', algorithm, includeOptions }];
  const edo = includeOptions &&
    dice.chance(0.7) && { optionSpace: 'edo', edo: { segmentLength: dice.chance(0.5) } };
  return { tcpAo: { keys, acceptIcmp: dice.chance(0.5) }, ...edo };
}

/** A signature that covers the options is safe from any mix of middleboxes. Otherwise the path keeps those it has. */
function sign(dice, scenario) {
  const key = drawKey(dice);
  for (const settings of [scenario.server, ...scenario.rounds.map(({ client }) => client)]) {
    for (const name of [...REFUSED, 'synOptions']) delete settings[name];
    Object.assign(settings, key);
  }
  const { path, isSimultaneous } = scenario;
  if (key.optionSpace && !isSimultaneous && dice.chance(0.3))
    path.boxes = dice.shuffled(Object.keys(BOXES)).slice(0, 3);
}

const isSigned = ({ md5Key, tcpAo }) => Boolean(md5Key ?? tcpAo);

module.exports = { isSigned, sign };
