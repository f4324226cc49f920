// Drawing a character, and preparing it as MNIST's were: fit to 20 of 28 pixels, centred by mass.

const pad = element("pad");
const [height, width] = settings.inputShape.slice(-2);
const OVERSAMPLING = 8;
const PEN = 2.6 / 28; // the width of a stroke, as a fraction of the image
let strokes = [];
let pointer = null;

function trace(context, lineWidth, place) {
  Object.assign(context, { lineWidth, lineCap: "round", lineJoin: "round", strokeStyle: "#fff" });
  context.beginPath();
  for (const stroke of strokes) {
    const [x, y] = place(stroke[0]);
    context.moveTo(x - 0.01, y); // so that a single point shows
    for (const point of stroke) context.lineTo(...place(point));
  }
  context.stroke();
}

// The strokes are drawn again at the image's size, so a small drawing gets the same pen as a large.
function renderImage(shiftX, shiftY) {
  const [xs, ys] = [0, 1].map((axis) => strokes.flat().map((point) => point[axis]));
  const [left, top] = [Math.min(...xs), Math.min(...ys)];
  const [spanX, spanY] = [Math.max(...xs) - left, Math.max(...ys) - top];
  const pen = PEN * Math.min(width, height);
  const room = (side) => (side * 20) / 28 - pen;
  const scale = Math.min(room(width) / (spanX || 1), room(height) / (spanY || 1));

  const size = { width: width * OVERSAMPLING, height: height * OVERSAMPLING };
  const context = Object.assign(document.createElement("canvas"), size).getContext("2d");
  context.scale(OVERSAMPLING, OVERSAMPLING);
  trace(context, pen, ([x, y]) => [
    width / 2 + shiftX + (x - left - spanX / 2) * scale,
    height / 2 + shiftY + (y - top - spanY / 2) * scale,
  ]);
  const { data } = context.getImageData(0, 0, size.width, size.height);
  const sums = new Float32Array(width * height);
  for (let i = 0; i < size.width * size.height; i++) {
    const row = Math.floor(i / size.width / OVERSAMPLING);
    sums[row * width + Math.floor((i % size.width) / OVERSAMPLING)] += data[4 * i + 3];
  }
  return sums.map((sum) => Math.round(sum / OVERSAMPLING ** 2) / 255);
}

function classify() {
  let [mass, x, y] = [0, 0, 0];
  renderImage(0, 0).forEach((ink, i) => {
    mass += ink;
    x += ink * (i % width);
    y += ink * Math.floor(i / width);
  });
  const grey = renderImage(width / 2 - x / mass, height / 2 - y / mass);
  const image = Float32Array.from(input, (_, i) => grey[i % grey.length]); // in every channel
  play(settings.steps, () => image);
}

function extendStroke(event) {
  const box = pad.getBoundingClientRect();
  const scale = pad.width / box.width;
  strokes.at(-1).push([(event.clientX - box.left) * scale, (event.clientY - box.top) * scale]);
  redraw();
}

function redraw() {
  const context = pad.getContext("2d");
  context.clearRect(0, 0, pad.width, pad.height);
  trace(context, pad.width / 16, (point) => point);
}

pad.addEventListener("pointerdown", (event) => {
  if (pointer !== null || event.button !== 0) return;
  pointer = event.pointerId;
  pad.setPointerCapture(pointer);
  strokes.push([]);
  extendStroke(event);
});
pad.addEventListener("pointermove", (event) => {
  if (event.pointerId === pointer) extendStroke(event);
});
pad.addEventListener("lostpointercapture", (event) => {
  if (event.pointerId !== pointer) return;
  pointer = null;
  if (strokes.length) classify();
});
element("clear").addEventListener("click", () => {
  strokes = [];
  pointer = null;
  redraw();
  stop();
});
