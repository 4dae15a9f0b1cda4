// The kernel ends a process's connections for it. Ours would go silent, so they get a last word.

type Farewell = (ranOutOfWork: boolean) => void;

const farewells = new Set<Farewell>();
let ranOutOfWork = false;

/** `process.exit()` and uncaught exceptions skip this event. */
function onBeforeExit(): void {
  ranOutOfWork = true;
}

function onExit(): void {
  for (const farewell of farewells) farewell(ranOutOfWork);
}

/** Calls `farewell` when the process or worker exits. Returns a function that cancels that. */
export function atExit(farewell: Farewell): () => void {
  if (farewells.size === 0) process.on('beforeExit', onBeforeExit).on('exit', onExit);
  farewells.add(farewell);
  return () => {
    farewells.delete(farewell);
    if (farewells.size === 0) process.off('beforeExit', onBeforeExit).off('exit', onExit);
  };
}
