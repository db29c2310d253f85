// The viewer: one condition, plane, voxel and threshold, which all images of the page share.

const all = (selector, within = document) => [...within.querySelectorAll(selector)];
const byId = (id) => document.getElementById(id);
const { colours } = data;
const [likely, rise, fall, quality] = ["probability", "rise", "fall", "quality"].map((name) =>
  ramp(colours[name]));
const [UP, DOWN, PHASE] = [colours.up, colours.down, colours.phase].map(rgb);
const MOSAIC_SLICES = 16, WHOLE_MOSAIC = 24, TALLEST = 420, NEXT_TO_NONE = 0.04;

// `threshold` is null while the voxels shown are exactly those that the fit marked.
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
const sliceOf = (part) => (part.closest("#phase") ? state.compared : state.point[state.axis]);
const signed = (value, digits) => value.toFixed(digits).replace(/^-(?=[0.]*$)/, "").replace("-", "−");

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
      const stops = [...colours.fall].reverse().map((colour, k) => `${colour} ${16 * k}%`);
      stops.push(`${colours.none} 48% 52%`, ...colours.rise.map((c, k) => `${c} ${52 + 16 * k}%`));
      return bar(`−${about().limit}`, stops, `+${about().limit}`);
    },
  },
  kind: {
    colour: (row) =>
      shown(row) && (flagged(row, PHASE_LED) ? PHASE : maps.percent_change[row] < 0 ? DOWN : UP),
    legend: () => keys([UP, "magnitude up"], [DOWN, "down"], [PHASE, "mostly phase"]),
  },
  complex: { colour: (row) => flagged(row, ACTIVE) && UP, legend: () => keys([UP, "active"]) },
  alone: { colour: (row) => flagged(row, ALONE) && UP, legend: () => keys([UP, "active"]) },
  difference: {
    colour: (row) =>
      flagged(row, ACTIVE) ? (flagged(row, ALONE) ? UP : PHASE) : flagged(row, ALONE) && DOWN,
    legend: () => keys([UP, "both"], [PHASE, "gained with the phase"], [DOWN, "lost"]),
  },
  mask: { colour: (_, offset) => onRim(offset) && UP, legend: () => keys([UP, "its outer voxels"]) },
  parcel: {
    colour: (row) => quality((base.parcel[row] * 0.381966 + 0.3) % 1),
    legend: () => [element("span", "a shade for each")],
  },
  tsnr: {
    colour: (row) => quality(base.tsnr[row] / 100),
    legend: () => bar("0", colours.quality, data.tsnrLimit),
  },
  mcse: {
    colour: (row) => quality(base.mcse[row] / 100),
    legend: () => bar("0", colours.quality, data.mcseLimit),
  },
};

function drawPanel(figure) {
  const layer = LAYERS[figure.dataset.layer], frame = figure.querySelector(".frame");
  const [across, up] = PLANES[state.axis], aspect = aspectOf(state.axis);
  paint(frame.firstChild, base, state.axis, sliceOf(figure), layer.colour);
  frame.style.aspectRatio = aspect;
  frame.style.width = `min(100% - 28px, ${TALLEST * aspect}px)`;
  const letters = [...data.ends[across], data.ends[up][1], data.ends[up][0]];
  all("span", frame).forEach((span, k) => (span.textContent = letters[k] ?? ""));
  frame.lastChild.hidden = sliceOf(figure) !== state.point[state.axis];
  frame.lastChild.style.left = `${(100 * (state.point[across] + 0.5)) / data.shape[across]}%`;
  frame.lastChild.style.bottom = `${(100 * (state.point[up] + 0.5)) / data.shape[up]}%`;
  figure.querySelector(".legend").replaceChildren(...layer.legend());
}

// Where a slice's middle lies.
function sliceName(slice) {
  const point = data.shape.map((length, axis) => (axis === state.axis ? slice : (length - 1) / 2));
  const place = transform(data.known ? data.toWorld : data.toGrid, point)[state.axis];
  if (!data.known) return `${"ijk"[state.axis]} = ${place}`;
  return `${"xyz"[state.axis]} = ${signed(place, 0)} mm`;
}

// How many voxels of each slice pass the test; -1 for a slice that misses the mask.
function countBySlice(test) {
  const length = data.shape[state.axis], counts = new Array(length).fill(-1);
  base.rows.forEach((row, offset) => {
    if (row < 0) return;
    const slice = Math.floor(offset / STRIDES[state.axis]) % length;
    counts[slice] = Math.max(counts[slice], 0) + test(row);
  });
  return counts;
}

// Evenly spaced slices through the mask, each moved to the most active one of its stretch.
function mosaicSlices() {
  const active = countBySlice((row) => flagged(row, ACTIVE));
  const filled = [...active.keys()].filter((slice) => active[slice] >= 0);
  if (filled.length <= WHOLE_MOSAIC) return filled;
  const step = filled.length / MOSAIC_SLICES;
  return Array.from({ length: MOSAIC_SLICES }, (_, k) => {
    const stretch = filled.slice(Math.round(k * step), Math.round((k + 1) * step));
    const middle = stretch[stretch.length >> 1];
    return stretch.reduce((best, slice) => (active[slice] > active[best] ? slice : best), middle);
  });
}

function chooseSlices() {
  const differing = countBySlice((row) => flagged(row, ACTIVE) !== flagged(row, ALONE));
  const most = Math.max(...differing);
  state.compared = most > 0 ? differing.indexOf(most) : state.point[state.axis];
  const slices = data.shape[state.axis] > 1 ? mosaicSlices() : [];
  byId("mosaic").style.setProperty("--columns", Math.max(8, Math.ceil(slices.length / 2)));
  byId("mosaic").replaceChildren(...slices.map((slice) => {
    const button = element("button", sliceName(slice));
    button.prepend(element("canvas", "", { aspectRatio: aspectOf(state.axis) }));
    button.dataset.slice = slice;
    button.addEventListener("click", () => goToSlice(slice));
    return button;
  }));
}

function describeVoxel() {
  const row = base.rows[offsetOf(state.point)];
  const parts = [`Voxel ${transform(data.toGrid, state.point).map(Math.round).join(", ")}`];
  const world = transform(data.toWorld, state.point).map((value) => signed(value, 1));
  if (data.known) parts[0] += ` at (${world.join(", ")}) mm`;
  if (row < 0) parts.push("outside the mask");
  else if (maps && !maps.probability[row]) parts.push(`probability below ${data.floor}`);
  else if (maps) {
    const probability = maps.probability[row] / data.steps;
    const [change, sd] = [maps.percent_change[row], maps.percent_change_sd[row]];
    parts.push(`probability ${probability > 0.999 ? "> 0.999" : probability.toFixed(3)}`);
    parts.push(`change ${signed(change, 2)}% (SD ${sd.toFixed(2)})`);
    if (data.complex) parts.push(`phase turns ${maps.phase[row].toFixed(3)} rad`);
  }
  return parts.join("  ·  ");
}

function draw() {
  const overview = LAYERS[data.complex ? "kind" : "percent"];
  all("[data-layer]").forEach(drawPanel);
  for (const button of byId("mosaic").children) {
    paint(button.firstChild, base, state.axis, +button.dataset.slice, overview.colour);
    button.ariaPressed = +button.dataset.slice === sliceOf(button);
  }
  for (const label of all(".paging")) {
    const slice = sliceOf(label);
    label.hidden = data.shape[state.axis] === 1;
    Object.assign(label.querySelector("input"), { max: data.shape[state.axis] - 1, value: slice });
    label.querySelector("output").textContent = sliceName(slice);
  }
  for (const button of byId("planes").children) button.ariaPressed = +button.value === state.axis;
  const voxels = maps ? maps.flags.reduce((sum, _, row) => sum + shown(row), 0) : 0;
  byId("shown").textContent = `${voxels.toLocaleString("en")} voxel${voxels === 1 ? "" : "s"}`;
  byId("threshold").value = threshold();
  byId("threshold-value").textContent = +threshold().toFixed(4);
  byId("reset").disabled = state.threshold === null;
  byId("readout").textContent = describeVoxel();
}

function nearest(point) {
  return point.map((v, axis) => Math.min(Math.max(Math.round(v), 0), data.shape[axis] - 1));
}

function moveTo(point) {
  state.point = nearest(point);
  draw();
}

function goToSlice(slice) {
  moveTo(state.point.map((value, axis) => (axis === state.axis ? slice : value)));
}

async function chooseCondition(index) {
  state.condition = index;
  const loaded = data.conditions[index] && (await loadCondition(data.conditions[index]));
  if (state.condition !== index) return;
  maps = loaded;
  for (const tab of all("[data-condition]")) tab.ariaPressed = +tab.dataset.condition === index;
  for (const part of all("[data-of]")) part.hidden = +part.dataset.of !== index;
  byId("no-room").hidden = maps !== null;
  state.point = nearest(transform(data.fromGrid, data.peaks[index]));
  chooseSlices();
  draw();
}

function pick(frame, event) {
  const box = frame.getBoundingClientRect(), [across, up] = PLANES[state.axis];
  const point = [...state.point];
  point[state.axis] = sliceOf(frame);
  point[across] = ((event.clientX - box.left) / box.width) * data.shape[across] - 0.5;
  point[up] = ((box.bottom - event.clientY) / box.height) * data.shape[up] - 0.5;
  moveTo(point);
}

function addPlanes() {
  const names = data.known ? ["Sagittal", "Coronal", "Axial"] : ["Across i", "Across j", "Across k"];
  byId("planes").hidden = data.shape.includes(1);
  for (const axis of [2, 1, 0]) {
    const button = byId("planes").appendChild(element("button", names[axis]));
    button.value = axis;
    button.addEventListener("click", () => {
      state.axis = axis;
      chooseSlices();
      draw();
    });
  }
}

function listen(selector, type, action) {
  for (const target of all(selector)) target.addEventListener(type, (event) => action(target, event));
}

async function start() {
  base = await loadBase();
  addPlanes();
  await chooseCondition(data.first);
  const setThreshold = (value) => {
    state.threshold = value;
    draw();
  };
  listen("[data-condition]", "click", async (tab) => {
    // The parts above change in height, and the tab should stay under the pointer.
    const before = tab.getBoundingClientRect().top;
    await chooseCondition(+tab.dataset.condition);
    scrollBy(0, tab.getBoundingClientRect().top - before);
  });
  listen("input.slice", "input", (slider) => {
    if (!slider.closest("#phase")) return goToSlice(+slider.value);
    state.compared = +slider.value;
    draw();
  });
  listen("#threshold", "input", (slider) => setThreshold(+slider.value));
  listen("#reset", "click", () => setThreshold(null));
  listen(".frame", "pointerdown", pick);
  listen(".frame", "pointermove", (frame, event) => event.buttons === 1 && pick(frame, event));
  listen("[data-voxel]", "click", (button) => {
    moveTo(transform(data.fromGrid, button.dataset.voxel.split(",").map(Number)));
    byId("maps").scrollIntoView();
  });
  listen("[data-copy]", "click", (button) => {
    getSelection().selectAllChildren(byId(button.dataset.copy));
    document.execCommand("copy"); // The newer interface needs a permission on local files.
  });
  byId("no-viewer").hidden = true;
}

start();
