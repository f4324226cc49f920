// Opening a picture, which is resized to the network's input.

const [height, width] = settings.inputShape.slice(-2);
const isColour = settings.inputShape.length === 3;

onFile(async (file) => {
  const picture = await createImageBitmap(file);
  const context = Object.assign(element("input"), { width, height }).getContext("2d");
  context.imageSmoothingQuality = "high";
  context.drawImage(picture, 0, 0, width, height);
  const { data } = context.getImageData(0, 0, width, height);
  const area = width * height;
  const image = Float32Array.from(input, (_, i) => {
    const [red, green, blue] = data.subarray(4 * (i % area));
    const grey = Math.round(0.299 * red + 0.587 * green + 0.114 * blue);
    return (isColour ? [red, green, blue][Math.floor(i / area)] : grey) / 255;
  });
  play(settings.steps, () => image);
});
