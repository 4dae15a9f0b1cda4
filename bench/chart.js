// Draws the ratios as an SVG bar chart. The line through each bar is the range over the rounds.

const [LABELS, PLOT, ROW, TOP] = [330, 420, 26, 48];

function chart(results) {
  const most = Math.ceil(Math.max(...results.map(({ ratio }) => ratio.max)) + 0.2);
  const x = (ratio) => (LABELS + (PLOT * ratio) / most).toFixed(1);
  const bottom = TOP + ROW * results.length;
  const bars = results.map(({ name, link, ratio }, index) => {
    const y = TOP + ROW * index + ROW / 2;
    return `<text x="${LABELS - 8}" y="${y + 4}" text-anchor="end">${name} (${link})</text>
<rect x="${LABELS}" y="${y - 9}" width="${((PLOT * ratio.median) / most).toFixed(1)}" height="18" fill="${ratio.median >= 1 ? '#4c9be8' : '#b8c2cc'}"/>
<path d="M${x(ratio.min)} ${y}H${x(ratio.max)}" stroke="#222"/>
<text x="${x(ratio.max)}" dx="6" y="${y + 4}">${ratio.median.toFixed(2)}</text>`;
  });
  return `<svg xmlns="http://www.w3.org/2000/svg" width="${LABELS + PLOT + 30}" height="${bottom + 28}" font-family="sans-serif" font-size="13" fill="#222">
<title>widetcp's speed as a ratio to node:net</title>
<rect width="100%" height="100%" fill="#fff"/>
<text x="12" y="26" font-size="15" font-weight="bold">widetcp's speed as a ratio to node:net: median and range</text>
<path d="M${x(1)} ${TOP - 6}V${bottom + 4}" stroke="#c33" stroke-dasharray="4 3"/>
<text x="${x(1)}" y="${bottom + 19}" text-anchor="middle" fill="#c33">node:net</text>
${bars.join('\n')}
</svg>
`;
}

module.exports = { chart };
