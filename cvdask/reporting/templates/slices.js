"use strict";
// Unpacking the embedded images, and painting one slice of them.

const data = JSON.parse(document.getElementById("volumes").textContent);
const STRIDES = [data.shape[1] * data.shape[2], data.shape[2], 1];
const PARTS = [4, 2, 1]; // The strides of the anatomical image's samples within a voxel.
const PLANES = [[1, 2], [0, 2], [0, 1]]; // The axes that run across and up, by the axis cut.
const EXTENTS = data.shape.map((length, axis) => length * data.size[axis]);
const ACTIVE = 1, PHASE_LED = 2, ALONE = 4, ECHO_INDEPENDENT = 8, PHASE_ALONE = 16;

async function unpack(text) {
  const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

async function unpackAll(images) {
  const each = Object.entries(images).map(async ([name, text]) => [name, await unpack(text)]);
  return Object.fromEntries(await Promise.all(each));
}

// The mean image covers the whole view; `rows` gives each voxel's place in the other images.
async function loadBase() {
  const base = await unpackAll(data.images);
  let next = 0;
  base.rows = Int32Array.from(base.mask, (inside) => (inside ? next++ : -1));
  return base;
}

// The changes are stored only for voxels with some probability, as half-precision floats.
async function loadCondition(condition) {
  const maps = await unpackAll(condition.images);
  maps.probability = new Uint16Array(maps.probability.buffer);
  for (const name of ["percent_change", "percent_change_sd", "phase"].filter((k) => k in maps)) {
    const bits = new Uint16Array(maps[name].buffer);
    let next = 0;
    maps[name] = Float32Array.from(maps.probability, (p) => (p ? fromHalf(bits[next++]) : NaN));
  }
  return maps;
}

function fromHalf(bits) {
  const exponent = (bits >> 10) & 31, fraction = (bits & 1023) / 1024;
  const size = exponent ? 2 ** (exponent - 15) * (1 + fraction) : 2 ** -14 * fraction;
  return bits >> 15 ? -size : size;
}

function transform(affine, point) {
  return affine.map((row) => row[3] + row[0] * point[0] + row[1] * point[1] + row[2] * point[2]);
}

function offsetOf(point) {
  return point[0] * STRIDES[0] + point[1] * STRIDES[1] + point[2];
}

function rgb(hex) {
  return [1, 3, 5].map((start) => parseInt(hex.slice(start, start + 2), 16));
}

// A function from a share, 0 to 1, to a colour.
function ramp(stops) {
  const colours = stops.map(rgb);
  const table = Array.from({ length: 256 }, (_, step) => {
    const place = (step / 255) * (colours.length - 1);
    const low = Math.min(Math.floor(place), colours.length - 2);
    return colours[low].map((value, k) => value + (colours[low + 1][k] - value) * (place - low));
  });
  return (share) => table[Math.round(255 * Math.min(Math.max(share || 0, 0), 1))];
}

// A level of the mean image, 0 to 127, as a colour. Level 0 is the page's own black.
function grey(level) {
  const value = 13 + 1.3 * level;
  return [value - 1, value + 1, value + 5];
}

// Width over height of a slice, in millimetres.
function aspectOf(axis) {
  const [across, up] = PLANES[axis];
  return EXTENTS[across] / EXTENTS[up];
}

// `zoom` pixels a voxel, along each side. `colourAt` is given each pixel's offset in the first slice
// along `axis`, and which of the voxel's 2 × 2 × 2 parts it shows.
function paint(canvas, axis, colourAt, zoom = 1) {
  const [across, up] = PLANES[axis];
  const width = (canvas.width = zoom * data.shape[across]);
  const height = (canvas.height = zoom * data.shape[up]);
  const image = new ImageData(width, height);
  for (let y = height - 1, at = 0; y >= 0; y--) {
    for (let x = 0; x < width; x++, at += 4) {
      const offset = Math.floor(x / zoom) * STRIDES[across] + Math.floor(y / zoom) * STRIDES[up];
      image.data.set(colourAt(offset, (x % 2) * PARTS[across] + (y % 2) * PARTS[up]), at);
      image.data[at + 3] = 255;
    }
  }
  // This option keeps the canvas in main memory, which suits many small images set by pixel.
  canvas.getContext("2d", { willReadFrequently: true }).putImageData(image, 0, 0);
}
