// A layer is one quantity by time and cell, a byte for each value. These are its values and their colours.
"use strict";
roadfuse.layers = (() => {
  const NO_VALUE = 255;
  // Red to blue rather than red to green, which many cannot tell apart.
  const SCALES = {
    speed_kmh: ["#67001f", "#c9302c", "#f5854b", "#fedd8a", "#d9ecd0", "#7fbfd0", "#2f74b5"],
    speed_sd_kmh: ["#f7f4f9", "#cdbbdc", "#9a6fb8", "#4d1a75"],
    flow_vph: ["#fbfbe0", "#a6dbb8", "#3ba7c0", "#1d3a8a"],
    density_vpkm: ["#fffbe0", "#fdc468", "#e5582f", "#67001f"],
  };

  function rgb(layer, value) {
    const stops = SCALES[layer.key];
    const at = Math.min(Math.max(value / layer.top, 0), 0.9999) * (stops.length - 1);
    const channel = (stop, n) => parseInt(stops[stop].slice(1 + 2 * n, 3 + 2 * n), 16);
    const low = Math.floor(at);
    return [0, 1, 2].map((n) => Math.round(channel(low, n) + (at - low) * (channel(low + 1, n) - channel(low, n))));
  }

  function colour(layer, value) {
    layer.colours ??= new Map([[null, "#c3c9cf"]]);
    if (!layer.colours.has(value)) layer.colours.set(value, `rgb(${rgb(layer, value)})`);
    return layer.colours.get(value);
  }

  // Fills a rectangle with the colour scale, which runs along `line`: x and y of zero, and of the top.
  function paintScale(pen, layer, line, rectangle) {
    const gradient = pen.createLinearGradient(...line);
    SCALES[layer.key].forEach((stop, n, stops) => gradient.addColorStop(n / (stops.length - 1), stop));
    pen.fillStyle = gradient;
    pen.fillRect(...rectangle);
  }

  const codesOf = (layer) => (layer.bytes ??= atob(layer.codes));

  function valueAt(data, layer, time, cell) {
    const code = codesOf(layer).charCodeAt(time * data.cells.link.length + cell);
    return code === NO_VALUE ? null : code * layer.step;
  }

  // An image in which a pixel is the mean over its column's times and its row's cells, and white without a value.
  function image(data, layer, columns, rows) {
    const [codes, cellCount] = [codesOf(layer), data.cells.link.length];
    const palette = new Uint32Array(NO_VALUE + 1).fill(0xffffffff);
    const channels = new Uint8Array(palette.buffer);
    for (let code = 0; code < NO_VALUE; code++) channels.set(rgb(layer, code * layer.step), 4 * code);
    const pixels = new Uint32Array(columns.length * rows.length);
    const meanCode = (times, cells) => {
      let sum = 0, count = 0;
      for (let t = 0; t < times.length; t++) {
        for (let c = 0; c < cells.length; c++) {
          const code = codes.charCodeAt(times[t] * cellCount + cells[c]);
          if (code === NO_VALUE) continue;
          sum += code;
          count++;
        }
      }
      return count ? Math.round(sum / count) : NO_VALUE;
    };
    rows.forEach((cells, y) => {
      for (let x = 0; x < columns.length; x++) pixels[y * columns.length + x] = palette[meanCode(columns[x], cells)];
    });
    return new ImageData(new Uint8ClampedArray(pixels.buffer), columns.length);
  }

  return { colour, image, paintScale, valueAt };
})();
