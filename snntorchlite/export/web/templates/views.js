// What the page shows. Each view starts a run, records each of its steps, and draws now and then.

const SPIKE = [255, 210, 94];
const EARLIER_SPIKES = [70, 160, 255];
const NEGATIVE = [150, 110, 255];
const MAX_ROWS = 256;

function add(parent, tag, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

// `shadeAt` gives a colour and a strength from 0 to 1 for each pixel, counted row by row.
function paint(canvas, width, height, shadeAt) {
  Object.assign(canvas, { width, height });
  const image = new ImageData(width, height);
  for (let i = 0; i < width * height; i++) {
    const [colour, strength] = shadeAt(i);
    image.data.set([...colour, 255 * strength], 4 * i);
  }
  canvas.getContext("2d").putImageData(image, 0, 0);
}

// Values over time, with a row for each. Neighbouring steps share a column if there are many.
class Timeline {
  constructor(canvases, values) {
    this.canvases = canvases;
    this.values = values.subarray(0, MAX_ROWS * canvases.length);
  }
  start(steps) {
    this.steps = steps;
    this.columns = Math.min(steps, Math.max(1, this.canvases[0].clientWidth));
    this.history = new Float32Array(this.values.length * this.columns);
    [this.lowest, this.highest] = [-1e-9, 1e-9];
    this.draw();
  }
  record(step) {
    const column = Math.floor((step * this.columns) / this.steps);
    this.values.forEach((value, row) => {
      const at = row * this.columns + column;
      if (Math.abs(value) > Math.abs(this.history[at])) this.history[at] = value;
      this.highest = Math.max(this.highest, value);
      this.lowest = Math.min(this.lowest, value);
    });
  }
  draw() {
    const rows = this.values.length / this.canvases.length;
    this.canvases.forEach((canvas, number) =>
      paint(canvas, this.columns, rows, (i) => {
        const value = this.history[number * rows * this.columns + i];
        return value < 0 ? [NEGATIVE, value / this.lowest / 2] : [SPIKE, value / this.highest];
      }),
    );
  }
}

// The input, whose channels may have any units and offsets.
class InputTimeline extends Timeline {
  draw(step = 0) {
    const columns = Math.ceil((step * this.columns) / this.steps);
    const ranges = Array.from(this.values, (_, row) => {
      const shown = this.history.subarray(row * this.columns, row * this.columns + columns);
      return [Math.min(...shown), Math.max(...shown)];
    });
    paint(this.canvases[0], this.columns, ranges.length, (i) => {
      const [lowest, highest] = ranges[Math.floor(i / this.columns)];
      const isShown = i % this.columns < columns && highest > lowest;
      return [SPIKE, isShown ? (this.history[i] - lowest) / (highest - lowest) : 0];
    });
  }
}

// A layer's feature maps. A spike flashes, and then adds to its neuron's brightness.
class Maps {
  constructor(parent, spikes, shape) {
    const side = Math.ceil(Math.sqrt(spikes.length));
    const [count, ...size] = shape.length === 3 ? shape : [1, side, side];
    [this.height, this.width] = size;
    const grid = add(parent, "div", { className: "maps" });
    grid.style.setProperty("--columns", count > 12 ? 8 : 6);
    this.canvases = Array.from({ length: count }, () => add(grid, "canvas"));
    this.spikes = spikes;
  }
  start() {
    this.counts = new Float32Array(this.spikes.length);
    this.isFresh = new Uint8Array(this.spikes.length);
    this.draw();
  }
  record() {
    this.spikes.forEach((spike, i) => {
      this.counts[i] += spike;
      this.isFresh[i] |= spike;
    });
  }
  draw(step, hasFinished) {
    const highest = this.counts.reduce((a, b) => Math.max(a, b), 1);
    this.canvases.forEach((canvas, map) =>
      paint(canvas, this.width, this.height, (i) => {
        const at = map * this.width * this.height + i;
        if (this.isFresh[at] && !hasFinished) return [SPIKE, 1];
        return [EARLIER_SPIKES, Math.sqrt(this.counts[at] / highest)];
      }),
    );
    this.isFresh.fill(0);
  }
}

// The answer so far, or for a label at each step, the latest one.
class Answer {
  constructor(names) {
    this.names = names;
  }
  start() {
    this.show(-1, "", "");
  }
  record() {}
  draw(step, hasFinished) {
    const label = network.label();
    const withoutLabel = hasFinished ? "none" : "";
    const time = settings.dt ? `(${Math.round(step * settings.dt)} ms)` : `(${step} steps)`;
    this.show(label, settings.classNames[label] ?? withoutLabel, time);
  }
  show(label, text, time) {
    element("answer").textContent = text;
    element("answer").classList.toggle("long", text.length > 8);
    element("time").textContent = time;
    this.names.forEach((name, i) => name.classList.toggle("winner", i === label));
  }
}

function makeViews() {
  const names = [];
  const rows = [];
  for (const textContent of settings.classNames) {
    names.push(add(element("classes"), "span", { textContent }));
    rows.push(add(element("classes"), "canvas"));
  }
  const views = [new Answer(names), new Timeline(rows, output)];
  settings.layers.forEach(({ name, shape }, number) => {
    const Values = settings.isInteger ? Int32Array : Float32Array;
    const spikes = new Values(network.memory.buffer, network[`layer${number}`](), sizeOf(shape));
    const count = spikes.length.toLocaleString("en");
    const heading = add(element("layers"), "h2");
    if (settings.pictures) {
      const what = shape.length === 3 ? `${shape[0]} hidden maps` : `${count} hidden neurons`;
      heading.textContent = `Spikes in the ${what}`;
      views.push(new Maps(element("layers"), spikes, shape));
    } else {
      const shown = spikes.length > MAX_ROWS ? `the first ${MAX_ROWS} of ${count}` : count;
      heading.textContent = `Spikes of ${name}: ${shown} neurons`;
      const canvas = add(element("layers"), "canvas", { className: "timeline" });
      views.push(new Timeline([canvas], spikes));
    }
  });
  if (!settings.pictures) views.push(new InputTimeline([element("input")], input));
  return views;
}

const views = makeViews();
stop();
