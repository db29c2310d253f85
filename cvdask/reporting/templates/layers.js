// What all images of the page share (condition, plane, voxel, threshold), and how each is coloured.

const { colours } = data;
const [likely, rise, fall, quality] = ["probability", "rise", "fall", "quality"].map((name) =>
  ramp(colours[name]));
const [UP, DOWN, PHASE, FIELD] = [colours.up, colours.down, colours.phase, colours.field].map(rgb);
const NEXT_TO_NONE = 0.04;

// `threshold` is null while the voxels shown are exactly those that the fit declared active.
// `compared` is the slice of the part on the phase, which pages by itself.
const state = { condition: 0, axis: data.axis, point: [0, 0, 0], threshold: null, compared: 0 };
let base, maps;

const about = () => data.conditions[state.condition] ?? { threshold: 0.5, limit: 1 };
const threshold = () => state.threshold ?? about().threshold;
const flagged = (row, flag) => maps !== null && (maps.flags[row] & flag) > 0;
const shown = (row) =>
  state.threshold === null || maps === null
    ? flagged(row, ACTIVE)
    : maps.probability[row] > Math.round(state.threshold * data.steps);

function element(tag, text = "", style = {}) {
  const made = document.createElement(tag);
  made.textContent = text;
  Object.assign(made.style, style);
  return made;
}

function bar(low, stops, high) {
  const scale = element("i", "", { background: `linear-gradient(90deg, ${stops})` });
  scale.className = "ramp";
  return [element("span", low), scale, element("span", high)];
}

function keys(...pairs) {
  return pairs.map(([colour, text]) => {
    const key = element("span", text);
    key.prepend(element("i", "", { background: `rgb(${colour})` }));
    return key;
  });
}

function onRim(offset) {
  return PLANES[state.axis].some((axis) => {
    const place = Math.floor(offset / STRIDES[axis]) % data.shape[axis];
    if (place === 0 || place === data.shape[axis] - 1) return true;
    return !base.mask[offset - STRIDES[axis]] || !base.mask[offset + STRIDES[axis]];
  });
}

const LAYERS = {
  probability: {
    colour: (row) => shown(row) && likely(maps.probability[row] / data.steps),
    legend: () => bar("0", colours.probability, "1"),
  },
  percent: {
    colour(row) {
      if (!shown(row)) return null;
      const share = maps.percent_change[row] / about().limit;
      if (Math.abs(share) < NEXT_TO_NONE) return rgb(colours.none);
      return share < 0 ? fall(-share) : rise(share);
    },
    legend() {
      if (about().unsigned) return bar("0", colours.rise, about().limit);
      const stops = [...colours.fall].reverse().map((colour, k) => `${colour} ${16 * k}%`);
      stops.push(`${colours.none} 48% 52%`, ...colours.rise.map((c, k) => `${c} ${52 + 16 * k}%`));
      return bar(`−${about().limit}`, stops, `+${about().limit}`);
    },
  },
  kind: {
    colour: (row) =>
      shown(row) && (flagged(row, PHASE_LED) ? PHASE : maps.percent_change[row] < 0 ? DOWN : UP),
    legend: () => about().unsigned
      ? keys([UP, "active: a joint test has no sign"])
      : keys([UP, "magnitude up"], [DOWN, "down"], [PHASE, "mostly phase"]),
  },
  field: {
    colour: (row) => (flagged(row, PHASE_ALONE) ? FIELD : flagged(row, ACTIVE) && UP),
    legend: () => keys([UP, "active"], [FIELD, "the phase alone: a vein or a field"]),
  },
  complex: { colour: (row) => flagged(row, ACTIVE) && UP, legend: () => keys([UP, "active"]) },
  alone: { colour: (row) => flagged(row, ALONE) && UP, legend: () => keys([UP, "active"]) },
  difference: {
    colour: (row) =>
      flagged(row, ACTIVE) ? (flagged(row, ALONE) ? UP : PHASE) : flagged(row, ALONE) && DOWN,
    legend: () => keys([UP, "both"], [PHASE, "gained with the phase"], [DOWN, "lost"]),
  },
  echoes: {
    colour: (row) => (flagged(row, ECHO_INDEPENDENT) ? PHASE : flagged(row, ACTIVE) && UP),
    legend: () => keys([UP, "active"], [PHASE, "the same at every echo"]),
  },
  mask: { colour: (_, offset) => onRim(offset) && UP, legend: () => keys([UP, "its edge"]) },
  parcel: {
    colour: (row) => quality((base.parcel[row] * 0.381966 + 0.3) % 1),
    legend: () => [element("span", "a colour for each")],
  },
};
for (const [name, limit] of Object.entries(data.limits)) {
  LAYERS[name] = {
    colour: (row) => quality(base[name][row] / 100),
    legend: () => bar(name === "latency" ? `−${limit}` : "0", colours.quality, limit),
  };
}
