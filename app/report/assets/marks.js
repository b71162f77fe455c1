// What lies over the estimate in the space-time diagram: trips, detectors, probes and alarms, and their legend.
"use strict";
roadfuse.marks = (() => {
  const MOST_TRIPS = 150; // more lines would hide the field
  const MOST_PROBES = 1200;
  const MOST_LARGE_MARKS = 2500;
  const EDGE = "rgba(20,30,40,0.7)";

  function outlined(pen, trace) {
    pen.beginPath();
    trace();
    pen.fill();
    pen.stroke();
  }

  function square(pen, x, y, size) {
    pen.fillRect(x - size / 2, y - size / 2, size, size);
    pen.strokeRect(x - size / 2, y - size / 2, size, size);
  }

  const dot = (pen, x, y, size) => outlined(pen, () => pen.arc(x, y, size / 2, 0, 2 * Math.PI));

  function triangle(pen, x, y, size) {
    outlined(pen, () => {
      for (const [right, down] of [[0, -0.5], [0.58, 0.3], [-0.58, 0.3]]) pen.lineTo(x + right * size, y + down * size);
      pen.closePath();
    });
  }

  const line = (pen, ...ends) => outlined(pen, () => ends.forEach((end) => pen.lineTo(...end)));

  // The kinds that have marks on a road, lowest first. `km(link, offset)` is NaN off it. A mark with `text` has a tip.
  function along(data, layer, km, withMeasurements) {
    const placed = (rows, more) => rows.link
      .map((link, n) => ({ time: rows.time[n], km: km(link, rows.offset[n]), ...more(rows, n) }))
      .filter((mark) => !Number.isNaN(mark.km));
    const speeds = (name, rows, symbol, most) => {
      const isSpeed = layer.key === "speed_kmh";
      const coloured = ({ value }, n) => ({ fill: roadfuse.layers.colour(layer, value[n]), text: `${value[n]} ${layer.unit}` });
      const marks = placed(rows, isSpeed ? coloured : () => ({})).slice(0, most);
      const size = marks.length > MOST_LARGE_MARKS || !isSpeed ? 3.5 : 6;
      return { name, marks, symbol, size, style: { fillStyle: "white", strokeStyle: EDGE, lineWidth: size / 10 } };
    };
    const ended = ({ time, duration, to }, n) => ({ to: { time: time[n] + duration[n], km: km(to.link[n], to.offset[n]) } });
    const trips = {
      name: "Trips",
      marks: placed(data.trips, ended).filter((trip) => trip.km < trip.to.km).slice(0, MOST_TRIPS),
      symbol: (pen, x, y) => line(pen, [x - 4, y + 6], [x + 4, y - 6]),
      style: { strokeStyle: "rgba(20,30,40,0.4)", lineWidth: 0.8 },
    };
    const alarms = {
      name: "Alarms",
      marks: placed(data.alarms, ({ kind }, n) => ({ text: kind[n].replaceAll("_", " ") })),
      symbol: triangle,
      size: 14,
      style: { fillStyle: "black", strokeStyle: "white", lineWidth: 1.5 },
    };
    const measured = [trips, speeds("Detectors", data.detectors, square), speeds("Probes", data.probes, dot, MOST_PROBES)];
    return [...(withMeasurements ? measured : []), alarms].filter(({ marks }) => marks.length);
  }

  function paint(pen, { x, y }, kinds) {
    const at = ({ time, km }) => [x.pixel(time), y.pixel(km)];
    pen.save();
    pen.beginPath();
    pen.rect(x.start, y.end, x.length, y.length);
    pen.clip();
    for (const { marks, symbol, size, style } of kinds) {
      Object.assign(pen, style);
      for (const mark of marks) {
        if (mark.fill) pen.fillStyle = mark.fill;
        if (mark.to) line(pen, at(mark), at(mark.to));
        else symbol(pen, ...at(mark), size);
      }
    }
    pen.restore();
  }

  // Gives each entry's name and the pixels between which it stands.
  function paintLegend(pen, { x, y }, kinds, hidden) {
    const [gap, start] = x.length < 350 ? [6, 0] : [20, x.start];
    let right = start;
    return kinds.map(({ name, symbol, size, style }) => {
      const left = right;
      pen.save();
      Object.assign(pen, style, { lineWidth: 1, globalAlpha: hidden.has(name) ? 0.35 : 1 });
      symbol(pen, left + 7, y.end - 16, Math.max(size, 7));
      roadfuse.axes.write(pen, name, left + 18, y.end - 16, "left");
      right += 18 + pen.measureText(name).width + gap;
      pen.restore();
      return { name, left, right };
    });
  }

  // The topmost kind with a mark under the pointer, and its nearest.
  function under({ offsetX, offsetY }, { x, y }, kinds) {
    const distance = ({ time, km }) => Math.hypot(x.pixel(time) - offsetX, y.pixel(km) - offsetY);
    for (const { name, marks, size } of [...kinds].reverse()) {
      const [mark] = marks.filter((each) => each.text && distance(each) <= size / 2 + 2).sort((a, b) => distance(a) - distance(b));
      if (mark) return { name, ...mark };
    }
  }

  return { along, paint, paintLegend, under };
})();
