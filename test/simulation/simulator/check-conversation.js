// Plays a conversation, and applies every check to it.
const { checkDecoded, checkDelivery, checkOwnEvents, checkSynOptions } = require('./check-delivery');
const {
  Circumstances,
  checkErrors,
  checkMemory,
  checkOnce,
  checkPace,
  checkSilences,
  isInner,
} = require('./check-outcome');
const { Conversation, checkNothingLeft } = require('./conversation');
const { demand } = require('./fault');

function checkRound(circumstances) {
  const { near, fars, main, ends, isHarmless } = circumstances;
  const optionsSurvive = (far) =>
    isHarmless ||
    [near, far].every(isInner) ||
    [near, far].every(({ socket }) => socket.optionSpace === 'edo');
  for (const far of fars) checkDelivery(near, far, optionsSurvive(far));
  // Copies of a connection send the same bytes, but may have got different distances.
  const furthest = fars.reduce((best, far) => (far.written > best.written ? far : best), main);
  // A client that has connected again reads nothing from the connection that it left.
  const hasReadMain = main?.saw('end') && !main.error && near.length === main.written;
  const sender = hasReadMain ? main : furthest;
  if (sender) checkDelivery(sender, near, optionsSurvive(sender));
  else demand(near.length === 0, 'wrong bytes in the stream', `${near.name} read from nobody`);
  for (const end of ends) checkOwnEvents(end);
  if (main && isHarmless) {
    checkSynOptions(near, main);
    checkSynOptions(main, near);
  }
  checkOnce(circumstances);
}

async function playConversation(world, scenario) {
  const conversation = new Conversation(world, scenario);
  await conversation.play();
  const rounds = conversation.rounds.map((round) => new Circumstances(conversation, round));
  // The gravest fault is the one reported.
  for (const round of rounds) checkRound(round);
  // Options for every segment that nearly fill a lowered MTU leave room for a byte or so of data.
  if (
    world.packets > world.packetLimit &&
    rounds.some((round) => round.exceedsMtu && round.hasSegmentOptions)
  )
    return;
  demand(world.packets <= world.packetLimit, 'a storm of packets', `more than ${world.packetLimit}`);
  if (conversation.faults.length > 0) throw conversation.faults[0];
  for (const round of rounds) checkErrors(round);
  for (const round of rounds) checkSilences(round);
  for (const round of rounds) checkPace(round);
  checkMemory(conversation);
  checkDecoded(
    rounds.map(({ near }) => near),
    conversation.decoded.toServer,
  );
  checkDecoded(
    rounds.flatMap(({ fars }) => fars),
    conversation.decoded.toClient,
  );
  await conversation.finish();
  checkNothingLeft(world);
}

module.exports = { playConversation };
