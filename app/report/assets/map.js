// The map. Gives a function that paints the network at one time.
"use strict";
roadfuse.map = (parent) => {
  const { element, layers: { colour, paintScale, valueAt } } = roadfuse;
  const { frame, canvas, blankPen, showTip } = roadfuse.surface(parent, "map", "Map of the road network", paint);
  const buttons = element(frame, "div", { className: "zoom" });
  const view = { zoom: 1, x: 0, y: 0 };
  let shown, targets = [];

  function projection(width, height) {
    const low = [Infinity, Infinity], high = [-Infinity, -Infinity];
    for (const shape of shown.data.cells.shape) {
      shape.forEach((value, n) => {
        low[n % 2] = Math.min(low[n % 2], value);
        high[n % 2] = Math.max(high[n % 2], value);
      });
    }
    const scale = view.zoom * Math.min((width - 90) / (high[0] - low[0] + 1), (height - 60) / (high[1] - low[1] + 1));
    const place = (x, y) => [
      width / 2 + view.x + (x - (low[0] + high[0]) / 2) * scale,
      height / 2 + view.y - (y - (low[1] + high[1]) / 2) * scale,
    ];
    return { scale, place };
  }

  function paint() {
    if (!shown) return;
    const { data, layer, time } = shown;
    const { clientWidth: width, clientHeight: height } = canvas;
    const pen = blankPen();
    pen.lineCap = pen.lineJoin = "round";
    const { scale, place } = projection(width, height);
    // Each direction is drawn to its right, so that two carriageways on one line both show.
    const lines = data.cells.shape.map((shape, cell) => {
      const thickness = 2.5 + 1.5 * Math.min(data.links.lanes[data.cells.link[cell]], 5);
      const [dx, dy] = [shape.at(-2) - shape[0], shape.at(-1) - shape[1]];
      const shift = (thickness / 2 + 1) / (Math.hypot(dx, dy) || 1);
      const points = Array.from({ length: shape.length / 2 }, (_, n) => place(shape[2 * n], shape[2 * n + 1]));
      return { cell, thickness, points: points.map(([x, y]) => [x + dy * shift, y + dx * shift]) };
    }).sort((a, b) => a.thickness - b.thickness);
    for (const casing of [true, false]) {
      for (const { cell, thickness, points } of lines) {
        pen.beginPath();
        points.forEach((point) => pen.lineTo(...point));
        pen.lineWidth = thickness + (casing ? 1.5 : 0);
        pen.strokeStyle = casing ? "#56616c" : colour(layer, valueAt(data, layer, time, cell));
        pen.stroke();
      }
    }
    const sensors = data.sensors.at.map((at, sensor) => ({ at: place(...at), sensor }));
    Object.assign(pen, { fillStyle: "white", strokeStyle: "#1c2530", lineWidth: 1 });
    for (const { at } of sensors) {
      pen.beginPath();
      pen.arc(...at, sensors.length > 150 * view.zoom ? 1 : 2.5, 0, 2 * Math.PI);
      pen.fill();
      pen.stroke();
    }
    const middle = (points) => [0, 1].map((n) => (points[0][n] + points.at(-1)[n]) / 2);
    targets = [...sensors, ...lines.map(({ cell, points }) => ({ cell, at: middle(points) }))];
    paintKey(pen, layer, scale, width, height);
  }

  function paintKey(pen, layer, scale, width, height) {
    paintScale(pen, layer, [14, 0, 174, 0], [14, height - 20, 160, 8]);
    const bar = 10 ** Math.floor(Math.log10(160 / scale));
    Object.assign(pen, { fillStyle: "#1c2530", font: "12px system-ui, sans-serif" });
    pen.fillText("0", 14, height - 25);
    pen.fillRect(width - 14 - bar * scale, height - 16, bar * scale, 2);
    pen.save();
    pen.translate(30, 30);
    pen.rotate(shown.data.turned);
    pen.fill(new Path2D("M0 -9 L5 9 L0 5 L-5 9 Z"));
    pen.fillText("N", -4.5, -13);
    pen.restore();
    pen.textAlign = "right";
    pen.fillText(`${layer.top} ${layer.unit}`, 174, height - 25);
    pen.fillText(bar < 1000 ? `${bar} m` : `${bar / 1000} km`, width - 14, height - 22);
  }

  function describe({ cell, sensor }) {
    const { data, time } = shown;
    if (sensor !== undefined) return `Sensor ${data.sensors.id[sensor]}`;
    const { link, start, end } = data.cells;
    const values = data.layers.map((layer) => [layer, valueAt(data, layer, time, cell)]);
    return [
      `${data.links.id[link[cell]]}, ${Math.round(start[cell])} to ${Math.round(end[cell])} m`,
      ...values.map(([{ name, unit }, value]) => `${name.split(" ")[0]}: ${value?.toFixed(0) ?? "unknown"} ${unit}`),
    ].join("\n");
  }

  canvas.onpointermove = (event) => {
    if (event.buttons) {
      view.x += event.movementX;
      view.y += event.movementY;
      return paint();
    }
    const distance = ({ at }) => Math.hypot(at[0] - event.offsetX, at[1] - event.offsetY);
    const nearest = targets.reduce((best, each) => (distance(each) < distance(best) ? each : best), targets[0]);
    showTip(event, nearest && distance(nearest) <= 25 && describe(nearest));
  };
  for (const [textContent, ariaLabel, factor] of [["+", "Zoom in", 1.6], ["−", "Zoom out", 1 / 1.6]]) {
    const onclick = () => {
      for (const key in view) view[key] *= factor;
      if (view.zoom < 1.01) Object.assign(view, { zoom: 1, x: 0, y: 0 });
      paint();
    };
    element(buttons, "button", { textContent, ariaLabel, onclick });
  }
  return (data, layer, time) => {
    shown = { data, layer, time };
    paint();
  };
};
