// The viewer: drawing the page's images, and following the reader's clicks and sliders.

const all = (selector, within = document) => [...within.querySelectorAll(selector)];
const byId = (id) => document.getElementById(id);
const MOSAIC_SLICES = 16, WHOLE_MOSAIC = 24, TALLEST = 420, SEEN_THROUGH = 190;
const OVERVIEW = LAYERS[data.complex ? "kind" : "percent"];

const sliceOf = (part) => (part.closest("#phase") ? state.compared : state.point[state.axis]);
const signed = (value, digits) =>
  value.toFixed(digits).replace(/^-(?=[0.]*$)/, "").replace("-", "−");

function backgroundAt(offset, part) {
  if (!base.anatomy) return base.mean[offset];
  const at = 8 * offset + part;
  return (base.anatomy[at] + base.anatomy[at + PARTS[state.axis]]) / 2;
}

function paintSlice(canvas, slice, layer) {
  const colourAt = (start, part) => {
    const offset = start + slice * STRIDES[state.axis], row = base.rows[offset];
    return (row >= 0 && layer.colour(row, offset)) || grey(backgroundAt(offset, part));
  };
  paint(canvas, state.axis, colourAt, base.anatomy ? 2 : 1);
}

// The frame's shape, its letters and its cursor.
function dress(frame, axis) {
  const [across, up] = PLANES[axis], cursor = frame.lastChild;
  frame.style.aspectRatio = aspectOf(axis);
  const letters = [...data.ends[across], data.ends[up][1], data.ends[up][0]];
  all("span", frame).forEach((span, k) => (span.textContent = letters[k] ?? ""));
  cursor.style.left = `${(100 * (state.point[across] + 0.5)) / data.shape[across]}%`;
  cursor.style.bottom = `${(100 * (state.point[up] + 0.5)) / data.shape[up]}%`;
}

function drawPanel(figure) {
  const layer = LAYERS[figure.dataset.layer], frame = figure.querySelector(".frame");
  paintSlice(frame.firstChild, sliceOf(figure), layer);
  dress(frame, state.axis);
  frame.style.width = `min(100% - 28px, ${TALLEST * aspectOf(state.axis)}px)`;
  frame.lastChild.hidden = sliceOf(figure) !== state.point[state.axis];
  figure.querySelector(".legend").replaceChildren(...layer.legend());
}

// Along a ray from `start`: the slice of the largest response shown, or -1, and the mean grey.
function lookAlong(axis, start) {
  let slice = -1, largest = -1, sum = 0;
  for (let k = 0, offset = start; k < data.shape[axis]; k++, offset += STRIDES[axis]) {
    const row = base.rows[offset];
    if (row < 0) continue;
    sum += base.mean[offset];
    if (!shown(row)) continue;
    const size = Math.hypot(maps.percent_change[row], data.complex ? 100 * maps.phase[row] : 0);
    if (size > largest) [slice, largest] = [k, size];
  }
  return [slice, sum / data.shape[axis]];
}

function drawThrough(figure) {
  const axis = +figure.dataset.through, frame = figure.querySelector(".frame");
  paint(frame.firstChild, axis, (start) => {
    const [slice, mean] = lookAlong(axis, start);
    if (slice >= 0) return OVERVIEW.colour(base.rows[start + slice * STRIDES[axis]]);
    return grey(mean && 14 + mean);
  });
  dress(frame, axis);
  frame.style.width = `${(SEEN_THROUGH * EXTENTS[PLANES[axis][0]]) / Math.max(...EXTENTS)}px`;
}

// Where a slice's middle lies.
function sliceName(slice) {
  const point = data.shape.map((length, axis) => (axis === state.axis ? slice : (length - 1) / 2));
  const place = transform(data.known ? data.toWorld : data.toGrid, point)[state.axis];
  if (!data.known) return `${"ijk"[state.axis]} = ${place}`;
  return `${"xyz"[state.axis]} = ${signed(place, 1).replace(".0", "")} mm`;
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
  fillMosaic(byId("mosaic"));
}

function fillMosaic(mosaic) {
  const slices = data.shape[state.axis] > 1 ? mosaicSlices() : [];
  mosaic.style.setProperty("--columns", Math.max(8, Math.ceil(slices.length / 2)));
  mosaic.replaceChildren(...slices.map((slice) => {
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
    parts.push(`change ${signed(change, 2)}${data.unit} (SD ${sd.toFixed(2)})`);
    if (data.complex) parts.push(`phase change ${maps.phase[row].toFixed(3)} rad`);
  }
  return parts.join("  ·  ");
}

function describeDecay() {
  const row = base.rows[offsetOf(state.point)];
  if (row < 0) return "The cursor is outside the mask.";
  const time = Math.round((base.t2star[row] * data.limits.t2star) / 100);
  const more = base.t2star[row] === 100 ? " or more" : "";
  const alike = flagged(row, ECHO_INDEPENDENT) ? "  ·  the same change at every echo" : "";
  return `T2* ${time} ms${more}${alike}`;
}

function drawImages(within) {
  all("[data-layer]", within).forEach(drawPanel);
  all("[data-through]", within).forEach(drawThrough);
  for (const button of all("[data-slice]", within)) {
    paintSlice(button.firstChild, +button.dataset.slice, OVERVIEW);
    button.ariaPressed = +button.dataset.slice === sliceOf(button);
  }
  const cut = +threshold().toFixed(4);
  within.querySelector("h3.on-paper").textContent =
    `Maps of ${data.names[state.condition]}, at a probability above ${cut}`;
}

function draw() {
  drawImages(document);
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
  byId("threshold-value").value = +threshold().toFixed(4);
  byId("reset").disabled = state.threshold === null;
  byId("readout").textContent = describeVoxel();
  if (byId("decay")) byId("decay").textContent = describeDecay();
}

function nearest(point) {
  return point.map((v, axis) => Math.min(Math.max(Math.round(v), 0), data.shape[axis] - 1));
}

const peakOf = (index) => nearest(transform(data.fromGrid, data.peaks[index]));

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
  for (const sheet of all(".sheet")) sheet.hidden = +sheet.dataset.sheet === index;
  chooseSlices();
  draw();
}

function pick(frame, event) {
  const { through } = frame.parentNode.dataset, axis = +(through ?? state.axis);
  const box = frame.getBoundingClientRect(), [across, up] = PLANES[axis];
  const place = [0, 0, 0];
  place[across] = ((event.clientX - box.left) / box.width) * data.shape[across] - 0.5;
  place[up] = ((box.bottom - event.clientY) / box.height) * data.shape[up] - 0.5;
  const point = nearest(place);
  const slice = through ? lookAlong(axis, offsetOf(point))[0] : sliceOf(frame);
  point[axis] = slice < 0 ? state.point[axis] : slice;
  moveTo(point);
}

function step(frame, event) {
  const axis = +(frame.parentNode.dataset.through ?? state.axis), [across, up] = PLANES[axis];
  const moves = {
    ArrowRight: [across, 1], ArrowLeft: [across, -1], ArrowUp: [up, 1], ArrowDown: [up, -1],
    PageUp: [axis, 1], PageDown: [axis, -1],
  };
  if (!(event.key in moves) || event.altKey || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  const [along, by] = moves[event.key], point = [...state.point];
  point[state.axis] = sliceOf(frame);
  point[along] += by;
  if (frame.closest("#phase")) state.compared = nearest(point)[state.axis];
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
  state.point = peakOf(data.first);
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
  listen("#threshold-value", "change", ({ valueAsNumber, min, max }) =>
    setThreshold(isNaN(valueAsNumber) ? null : Math.min(Math.max(valueAsNumber, min), max)));
  listen("#reset", "click", () => setThreshold(null));
  // A finger may be scrolling the page, so only its tap moves the cursor.
  const drag = (frame, event) =>
    event.pointerType !== "touch" && event.buttons === 1 && pick(frame, event);
  listen(".frame", "pointerdown", drag);
  listen(".frame", "pointermove", drag);
  listen(".frame", "pointerup", (frame, event) => event.pointerType === "touch" && pick(frame, event));
  listen(".frame", "keydown", step);
  listen("[data-voxel]", "click", (button) => {
    moveTo(transform(data.fromGrid, button.dataset.voxel.split(",").map(Number)));
    byId("maps").scrollIntoView();
    byId("maps").querySelector(".frame").focus({ preventScroll: true });
  });
  listen("#verdict a[href='#echoes']", "click", () =>
    all("#echoes [data-size]").sort((a, b) => b.dataset.size - a.dataset.size)[0]?.click());
  listen("[data-patch]", "click", async (button) => {
    await chooseCondition(+button.closest("[data-row-of]").dataset.rowOf);
    const point = transform(data.fromGrid, button.dataset.patch.split(",").map(Number));
    state.compared = nearest(point)[state.axis];
    moveTo(point);
    button.closest("section").querySelector(".frame").focus({ preventScroll: true });
  });
  listen("[data-copy]", "click", (button) => {
    getSelection().selectAllChildren(byId(button.dataset.copy));
    // The newer interface needs a permission on local files.
    button.textContent = document.execCommand("copy") ? "Copied" : "Press Ctrl+C";
    setTimeout(() => (button.textContent = "Copy"), 3000);
  });
  byId("no-viewer").hidden = true;
  addSheets();
}

start();
