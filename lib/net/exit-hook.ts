// The kernel ends a process's connections for it. Ours would go silent, so they get a last word.

const farewells = new Set<() => void>();

function onExit(): void {
  for (const farewell of farewells) farewell();
}

/** Calls `farewell` when the process or worker exits. Returns a function that cancels that. */
export function atExit(farewell: () => void): () => void {
  if (farewells.size === 0) process.on('exit', onExit);
  farewells.add(farewell);
  return () => {
    farewells.delete(farewell);
    if (farewells.size === 0) process.off('exit', onExit);
  };
}
