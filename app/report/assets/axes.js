// The frame of the space-time diagram: its scales, axes and colour key.
"use strict";
roadfuse.axes = (() => {
  const INK = "#1c2530";
  const DAY_S = 86400;
  const TIME_STEPS_S = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200];
  const DATE_TICK_PX = 90; // the least room for a label
  const NUMBER_TICK_PX = 45;
  const NARROW_PX = 600;
  const clock = (seconds) => new Date(seconds * 1000).toISOString().slice(0, 19).replace("T", " ");

  // Between the values in `range` and the pixels from `start` to `end`.
  function scale(range, start, end) {
    const perPixel = (range[1] - range[0]) / (end - start);
    return {
      range, start, end,
      length: Math.abs(end - start),
      pixel: (value) => start + (value - range[0]) / perPixel,
      value: (pixel) => range[0] + (pixel - start) * perPixel,
      holds: (pixel) => (pixel - start) * (pixel - end) <= 0,
    };
  }

  function scales(width, height, ranges) {
    const [left, right] = width < NARROW_PX ? [52, 64] : [72, 90];
    return { x: scale(ranges.x, left, Math.max(width - right, left + 1)), y: scale(ranges.y, height - 60, 30) };
  }

  function roundStep(least) {
    const power = 10 ** Math.floor(Math.log10(least));
    return power * [1, 2, 5, 10].find((factor) => factor * power >= least);
  }

  const leastStep = ({ range, length }, room) => ((range[1] - range[0]) * room) / length;

  function multiples([low, high], step) {
    const first = Math.ceil(low / step - 1e-9);
    return Array.from({ length: Math.floor(high / step + 1e-9) - first + 1 }, (_, n) => +((first + n) * step).toPrecision(12));
  }

  const numberTicks = (axis) => multiples(axis.range, roundStep(leastStep(axis, NUMBER_TICK_PX)));

  // Each tick's time, then the lines of its label. A date stands under the first tick of its day.
  function timeTicks(axis) {
    // A short axis packs its times closer, to have more than one.
    const room = (step) => Math.min(DATE_TICK_PX, Math.max(axis.length / 5, step < 60 ? 64 : 45));
    const days = Math.ceil(roundStep(leastStep(axis, DATE_TICK_PX) / DAY_S));
    const step = TIME_STEPS_S.find((each) => each >= leastStep(axis, room(each))) ?? days * DAY_S;
    return multiples(axis.range, step).map((time, n) => {
      const [date, hour] = clock(time).split(" ");
      if (step >= DAY_S) return [time, date];
      const hasRoom = axis.pixel(DAY_S * Math.ceil(time / DAY_S)) - axis.pixel(time) >= DATE_TICK_PX;
      const isDated = time % DAY_S === 0 || (n === 0 && (hasRoom || clock(axis.range[1]).startsWith(date)));
      return [time, hour.slice(0, step < 60 ? 8 : 5), isDated ? date : ""];
    });
  }

  function write(pen, text, x, y, textAlign, size = 13) {
    Object.assign(pen, { fillStyle: INK, font: `${size}px system-ui, sans-serif`, textAlign, textBaseline: "middle" });
    pen.fillText(text, x, y);
  }

  function paint(pen, { x, y }, timeTitle, layer) {
    const isNarrow = pen.canvas.clientWidth < NARROW_PX;
    const titleSize = isNarrow ? 13 : 15;
    for (const [time, ...lines] of timeTicks(x)) {
      lines.forEach((line, n) => write(pen, line, x.pixel(time), y.start + 17 + 16 * n, "center"));
      pen.fillRect(Math.round(x.pixel(time) - 0.5), y.start, 1, 5);
    }
    for (const km of numberTicks(y)) {
      write(pen, km, x.start - 8, y.pixel(km), "right");
      pen.fillRect(x.start - 5, Math.round(y.pixel(km) - 0.5), 5, 1);
    }
    write(pen, timeTitle, (x.start + x.end) / 2, y.start + 51, "center", titleSize);
    pen.save();
    pen.rotate(-Math.PI / 2);
    write(pen, "Distance along the road (km)", -(y.start + y.end) / 2, isNarrow ? 7 : 12, "center", titleSize);
    pen.restore();
    const [key, left] = [scale([0, layer.top], y.start, y.end + 26), x.end + (isNarrow ? 6 : 28)];
    roadfuse.layers.paintScale(pen, layer, [0, key.start, 0, key.end], [left, key.end, 12, key.length]);
    for (const value of numberTicks(key)) write(pen, value, left + 16, key.pixel(value), "left");
    write(pen, layer.unit, left, y.end + 8, "left", titleSize);
  }

  return { clock, paint, scales, write };
})();
