// Draws each row's cold and warm ratios as bars, for a terminal or as SVG.

const PHASES = ['cold', 'warm'];
const COLUMNS = 48;
const [LABELS, PLOT, BAR, ROW, TOP] = [250, 460, 14, 40, 64];
const COLOURS = { cold: '#a9cdf2', warm: '#2b7bd0' };

const labelOf = ({ name, link }) => (link === 'raw' ? name : `${name} (${link})`);

/** A bar changes its character where it passes node:net. */
function printChart(results) {
  const most = Math.max(1, ...results.flatMap((result) => PHASES.map((phase) => result[phase].median)));
  const columnsOf = (ratio) => Math.round((COLUMNS * ratio) / most);
  const indent = Math.max(...results.map((result) => labelOf(result).length)) + 1;
  console.log(`\n${'node:net'.padEnd(indent + 5)}${'░'.repeat(columnsOf(1))} 1.00`);
  for (const result of results) {
    for (const phase of PHASES) {
      const { median } = result[phase];
      const bar = '░'.repeat(columnsOf(Math.min(1, median))).padEnd(columnsOf(median), '█');
      const label = phase === PHASES[0] ? labelOf(result) : '';
      console.log(`${label.padEnd(indent)}${phase} ${bar} ${median.toFixed(2)}`);
    }
  }
}

/** The line through each bar is the range over the rounds. */
function drawChart(results) {
  const most = Math.ceil(Math.max(1, ...results.flatMap(({ cold, warm }) => [cold.max, warm.max])) + 0.2);
  const width = (ratio) => Number(((PLOT * ratio) / most).toFixed(1));
  const x = (ratio) => LABELS + width(ratio);
  const bottom = TOP + ROW * results.length;
  const bar = ({ median, min, max }, phase, y) =>
    `<rect x="${LABELS}" y="${y}" width="${width(median)}" height="${BAR}" fill="${COLOURS[phase]}"/>
<path d="M${x(min)} ${y + BAR / 2}H${x(max)}" stroke="#222"/>
<text x="${x(max)}" dx="6" y="${y + BAR - 2}">${median.toFixed(2)}</text>`;
  const rows = results.map((result, index) => {
    const y = TOP + ROW * index;
    return `<text x="${LABELS - 8}" y="${y + BAR + 4}" text-anchor="end">${labelOf(result)}</text>
${bar(result.cold, 'cold', y)}
${bar(result.warm, 'warm', y + BAR + 1)}`;
  });
  const legend = PHASES.map(
    (
      phase,
      index,
    ) => `<rect x="${12 + 70 * index}" y="36" width="${BAR}" height="${BAR}" fill="${COLOURS[phase]}"/>
<text x="${32 + 70 * index}" y="48">${phase}</text>`,
  );
  return `<svg xmlns="http://www.w3.org/2000/svg" width="${LABELS + PLOT + 30}" height="${bottom + 24}" font-family="sans-serif" font-size="13" fill="#222">
<title>widetcp's speed as a ratio to node:net</title>
<rect width="100%" height="100%" fill="#fff"/>
<text x="12" y="24" font-size="15" font-weight="bold">widetcp's speed as a ratio to node:net: median and range</text>
${[...legend, ...rows].join('\n')}
<path d="M${x(1)} ${TOP - 6}V${bottom}" stroke="#c33" stroke-dasharray="4 3"/>
<text x="${x(1)}" y="${bottom + 15}" text-anchor="middle" fill="#c33">node:net</text>
</svg>
`;
}

module.exports = { drawChart, printChart };
