// Opening a table or a recording, and playing the examples.

function playSequence(values) {
  const size = settings.inputs;
  if (!values.length) throw new Error("it holds no steps.");
  play(values.length / size, (step) => values.slice(step * size, (step + 1) * size));
}

// With headings that name the channels, the columns may be in any order, and there may be others.
function readTable(text) {
  const lines = text.split(/[\r\n]+/).map((line) => line.replace(/^\s*#/, "").trim());
  const separator = [";", ",", "\t"].find((mark) => lines[0].includes(mark)) ?? /\s+/;
  const rows = lines
    .filter((line) => line)
    .map((line) => line.split(separator).map((cell) => cell.trim().replace(/^"(.*)"$/, "$1")));
  const toNumber = (cell) => (cell ? Number(cell.replace(",", ".")) : NaN);
  const headings = rows[0]?.every((cell) => isFinite(toNumber(cell))) ? [] : (rows.shift() ?? []);

  let columns = settings.channelNames.map((name) => headings.indexOf(name));
  if (!columns.length || columns.includes(-1)) {
    const missing = settings.channelNames[columns.indexOf(-1)];
    if (missing !== undefined && headings.length) throw new Error(`it has no column ${missing}.`);
    if (rows.length && rows[0].length !== settings.inputs) {
      throw new Error(`it has ${rows[0].length} columns, but the network takes ${settings.inputs}.`);
    }
    columns = [...input.keys()];
  }
  return rows.flatMap((row, step) => {
    const values = columns.map((column) => toNumber(row[column]));
    if (!values.every(isFinite)) throw new Error(`step ${step + 1} lacks a number.`);
    return values;
  });
}

async function readSound(file) {
  const { rate, maxSamples } = settings.sound;
  const sound = await new OfflineAudioContext(1, 1, rate).decodeAudioData(await file.arrayBuffer());
  if (sound.length > maxSamples) throw new Error(`it is longer than ${maxSamples / rate} seconds.`);
  const mono = new Float32Array(sound.length);
  for (let channel = 0; channel < sound.numberOfChannels; channel++) {
    sound.getChannelData(channel).forEach((value, i) => (mono[i] += value));
  }
  const peak = mono.reduce((highest, value) => Math.max(highest, Math.abs(value)), 0);
  if (!peak) throw new Error("it is silent.");
  const samples = new Int16Array(network.memory.buffer, network.samples(), mono.length);
  samples.set(mono.map((value) => Math.round((32767 * value) / peak)));
  return floats(network.levels(), network.encodeSound(mono.length) * settings.inputs).slice();
}

onFile(async (file) => {
  playSequence(settings.sound ? await readSound(file) : readTable(await file.text()));
});
document.querySelectorAll(".example").forEach((button, number) => {
  button.addEventListener("click", () => playSequence(settings.examples[number]));
});
if (settings.examples.length) playSequence(settings.examples[0]);
