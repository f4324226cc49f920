// The compiled network, and a player that shows its steps one after another.

const element = (id) => document.getElementById(id);
const settings = JSON.parse(element("settings").textContent);
const bytes = Uint8Array.from(atob(element("module").textContent), (c) => c.charCodeAt(0));
const network = (await WebAssembly.instantiate(bytes)).instance.exports;

const floats = (address, count) => new Float32Array(network.memory.buffer, address, count);
const sizeOf = (shape) => shape.reduce((a, b) => a * b, 1);
const input = floats(network.input(), settings.inputs);
const output = floats(network.output(), settings.classNames.length);

const PLAYING_TIME = 1200; // ms for a whole run
let latestRun = null;
let animation = null;

// Runs the network from its initial state. `inputAt` gives the input of a step.
function play(steps, inputAt) {
  stop();
  latestRun = [steps, inputAt];
  element("replay").disabled = false;
  for (const view of views) view.start(steps);
  let step = 0;
  let startTime = null;
  function advance(now) {
    startTime ??= now;
    const due = Math.min(steps, 1 + Math.floor((steps * (now - startTime)) / PLAYING_TIME));
    for (; step < due; step++) {
      input.set(inputAt(step));
      network.step();
      for (const view of views) view.record(step);
    }
    for (const view of views) view.draw(step, step === steps);
    animation = step < steps ? requestAnimationFrame(advance) : null;
    if (step === steps) document.body.dataset.state = "finished";
  }
  document.body.dataset.state = "running";
  animation = requestAnimationFrame(advance);
}

function stop() {
  cancelAnimationFrame(animation);
  animation = latestRun = null;
  element("replay").disabled = true;
  network.reset();
  for (const view of views) view.start(1);
  document.body.dataset.state = "waiting";
}

// Calls `open` with each file that the user picks, and shows the error if it fails.
function onFile(open) {
  element("file").addEventListener("change", async ({ target }) => {
    element("problem").textContent = "";
    try {
      if (target.files.length) await open(target.files[0]);
    } catch (error) {
      stop();
      element("problem").textContent = `This file cannot be used: ${error.message}`;
    }
  });
}

element("replay").addEventListener("click", () => play(...latestRun));
