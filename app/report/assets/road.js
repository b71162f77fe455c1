// The map and the space-time diagram, which share one time and one quantity.
"use strict";
(() => {
  const { element, menu, plot } = roadfuse;
  const NO_VALUE = 255;
  const MOST_TRUE_CELLS = 300;
  const MOST_TRIPS = 150; // more lines would hide the field
  // Red to blue rather than red to green, which many cannot tell apart.
  const SCALES = {
    speed_kmh: ["#67001f", "#c9302c", "#f5854b", "#fedd8a", "#d9ecd0", "#7fbfd0", "#2f74b5"],
    speed_sd_kmh: ["#f7f4f9", "#cdbbdc", "#9a6fb8", "#4d1a75"],
    flow_vph: ["#fbfbe0", "#a6dbb8", "#3ba7c0", "#1d3a8a"],
    density_vpkm: ["#fffbe0", "#fdc468", "#e5582f", "#67001f"],
  };
  const clock = (seconds) => new Date(seconds * 1000).toISOString().slice(0, 19).replace("T", " ");
  const seconds = (text) => Date.parse(`${`${text} 00:00`.split(" ", 2).join("T")}Z`) / 1000;
  const indices = (values) => [...values.keys()];

  function colour(layer, value) {
    if (value === null) return "#c3c9cf";
    const stops = SCALES[layer.key];
    const at = Math.min(Math.max(value / layer.top, 0), 0.9999) * (stops.length - 1);
    const channel = (stop, n) => parseInt(stops[stop].slice(1 + 2 * n, 3 + 2 * n), 16);
    const low = Math.floor(at);
    return `rgb(${[0, 1, 2].map((n) => channel(low, n) + (at - low) * (channel(low + 1, n) - channel(low, n)))})`;
  }

  function valueAt(data, layer, time, cell) {
    layer.bytes ??= atob(layer.codes);
    const code = layer.bytes.charCodeAt(time * data.cells.link.length + cell);
    return code === NO_VALUE ? null : code * layer.step;
  }

  // Gives a function that paints the network at one time.
  function roadMap(parent) {
    const frame = element(parent, "div", { className: "map" });
    const canvas = element(frame, "canvas", { role: "img", ariaLabel: "Map of the road network" });
    const tip = element(frame, "div", { className: "tip", hidden: true });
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
      Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
      const pen = canvas.getContext("2d");
      pen.scale(devicePixelRatio, devicePixelRatio);
      pen.lineCap = pen.lineJoin = "round";
      const { scale, place } = projection(width, height);
      // Each direction is drawn to its right, so that two carriageways on one line both show.
      const lines = data.cells.shape.map((shape, cell) => {
        const thickness = 2.5 + 1.5 * Math.min(data.links.lanes[data.cells.link[cell]], 5);
        const [dx, dy] = [shape.at(-2) - shape[0], shape.at(-1) - shape[1]];
        const shift = (thickness / 2 + 1) / (Math.hypot(dx, dy) || 1);
        const points = indices(Array(shape.length / 2)).map((n) => place(shape[2 * n], shape[2 * n + 1]));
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
      for (let x = 0; x < 160; x++) {
        pen.fillStyle = colour(layer, (x / 160) * layer.top);
        pen.fillRect(14 + x, height - 20, 1.5, 8);
      }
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
      tip.hidden = !nearest || distance(nearest) > 25;
      if (tip.hidden) return;
      tip.textContent = describe(nearest);
      tip.style.left = `${Math.min(event.offsetX + 14, canvas.clientWidth - tip.offsetWidth)}px`;
      tip.style.top = `${event.offsetY + 14}px`;
    };
    canvas.onpointerleave = () => (tip.hidden = true);
    for (const [textContent, ariaLabel, factor] of [["+", "Zoom in", 1.6], ["−", "Zoom out", 1 / 1.6]]) {
      const onclick = () => {
        for (const key in view) view[key] *= factor;
        if (view.zoom < 1.01) Object.assign(view, { zoom: 1, x: 0, y: 0 });
        paint();
      };
      element(buttons, "button", { textContent, ariaLabel, onclick });
    }
    new ResizeObserver(paint).observe(canvas);
    return (data, layer, time) => {
      shown = { data, layer, time };
      paint();
    };
  }

  function spaceTime(data, layer, links, withMeasurements) {
    const starts = new Map();
    let length = 0;
    for (const link of links) {
      if (!starts.has(link)) starts.set(link, length);
      length += data.links.length[link];
    }
    const km = (link, offset) => (starts.get(link) + offset) / 1000; // NaN off this road
    const { cells, trips, alarms } = data;
    const from = (cell) => km(cells.link[cell], cells.start[cell]);
    const rows = indices(cells.link).filter((cell) => starts.has(cells.link[cell])).sort((a, b) => from(a) - from(b));
    const edges = indices(Array(data.times + 1)).map((time) => clock(data.first + time * data.step));
    const times = indices(Array(data.times));
    // Plotly paints an even grid as one image, which is far quicker. On a long road a cell is about a pixel anyway.
    const height = length / 1000 / rows.length;
    const evenBand = (_, n) => [n * height, rows.findLast((cell) => from(cell) <= (n + 0.5) * height)];
    const bands = rows.map(rows.length > MOST_TRUE_CELLS ? evenBand : (cell) => [from(cell), cell]);
    const hovertemplate = (value) => `%{x|%H:%M}, km %{y:.2f}: %{${value}:.0f} ${layer.unit}<extra>%{fullData.name}</extra>`;
    const traces = [{
      type: "heatmap", name: "Estimate", coloraxis: "coloraxis", hoverongaps: false, hovertemplate: hovertemplate("z"),
      x: edges,
      y: [...bands.map(([start]) => start), length / 1000],
      z: bands.map(([, cell]) => times.map((time) => valueAt(data, layer, time, cell))),
    }];
    const marks = (points, chosen = indices(points.link).filter((n) => starts.has(points.link[n]))) => ({
      chosen,
      mode: "markers",
      x: chosen.map((n) => clock(points.time[n])),
      y: chosen.map((n) => km(points.link[n], points.offset[n])),
    });
    if (withMeasurements) {
      const ends = (n) => [km(trips.link[n], trips.offset[n]), km(trips.to.link[n], trips.to.offset[n])];
      const timed = indices(trips.link).filter((n) => ends(n)[0] < ends(n)[1]).slice(0, MOST_TRIPS);
      traces.push({
        name: "Timed trips", showlegend: false, mode: "lines", hoverinfo: "skip", line: { color: "rgba(20,30,40,0.4)", width: 0.8 },
        x: timed.flatMap((n) => [clock(trips.time[n]), clock(trips.time[n] + trips.duration[n]), null]),
        y: timed.flatMap((n) => [...ends(n), null]),
      });
      for (const [name, points, symbol] of [["Detectors", data.detectors, "square"], ["Probes", data.probes, "circle"]]) {
        const onRoad = indices(points.link).filter((n) => starts.has(points.link[n]));
        const { chosen, ...trace } = marks(points, name === "Probes" ? onRoad.slice(0, 1200) : onRoad);
        const isSpeed = layer.key === "speed_kmh";
        const fill = isSpeed ? { color: chosen.map((n) => points.value[n]), coloraxis: "coloraxis" } : { color: "white" };
        const size = chosen.length > 2500 || !isSpeed ? 3.5 : 6;
        traces.push({
          ...trace, name, showlegend: false, marker: { ...fill, symbol, size, line: { color: "rgba(20,30,40,0.7)", width: size / 10 } },
          ...(isSpeed ? { hovertemplate: hovertemplate("marker.color") } : { hoverinfo: "skip" }),
        });
      }
    }
    const { chosen, ...raised } = marks(alarms);
    traces.push({
      ...raised, name: "Alarms", hoverinfo: "text+x", text: chosen.map((n) => alarms.kind[n].replace(/[^a-z0-9]/gi, " ")),
      marker: { symbol: "triangle-up", size: 14, color: "black", line: { color: "white", width: 1.5 } },
    });
    const stops = SCALES[layer.key];
    return {
      data: traces.filter((trace) => trace.x.length),
      layout: {
        margin: { l: 72, r: 90, t: 30, b: 60, autoexpand: false }, // to fit them, Plotly would draw everything twice
        xaxis: { type: "date", title: { text: data.timeTitle }, range: [edges[0], edges.at(-1)], showgrid: false },
        yaxis: { title: { text: "Distance along the road (km)" }, range: [0, length / 1000], showgrid: false },
        coloraxis: {
          cmin: 0, cmax: layer.top,
          colorscale: stops.map((stop, n) => [n / (stops.length - 1), stop]),
          colorbar: { title: { text: layer.unit }, thickness: 12, outlinewidth: 0 },
        },
      },
    };
  }

  roadfuse.drawings.road = (block) => {
    let data, player, isListening;
    const above = element(block, "div", { className: "controls" });
    const quantity = menu(above, "Show", () => Promise.all([showTime(), showDiagram()]));
    const play = element(above, "button", { textContent: "Play", onclick: togglePlay });
    const slider = element(above, "input", { type: "range", min: 0, max: 0, ariaLabel: "Time", oninput: showTime });
    const moment = element(above, "output");
    const paint = roadMap(block);
    const below = element(block, "div", { className: "controls" });
    const road = menu(below, "Along", showDiagram);
    const label = element(below, "label");
    const measurements = element(label, "input", { type: "checkbox", checked: true, onchange: showDiagram });
    label.append(" Measurements");
    const holder = element(block, "div", { className: "map" });
    const diagram = element(holder, "div", { className: "diagram" });
    const cursor = element(holder, "div", { className: "cursor" });
    const layer = () => data.layers[quantity.selectedIndex];

    function showTime() {
      moment.value = clock(data.first + slider.value * data.step).slice(0, data.step % 60 ? 19 : 16);
      paint(data, layer(), Number(slider.value));
      placeCursor();
    }

    // A plain element over the plot: asking Plotly to move a line would redraw the whole field.
    function placeCursor() {
      const area = diagram.querySelector(".nsewdrag")?.getBoundingClientRect();
      if (!area) return;
      const [from, to] = diagram.layout.xaxis.range.map(seconds);
      const share = (data.first + (Number(slider.value) + 0.5) * data.step - from) / (to - from);
      const frame = holder.getBoundingClientRect();
      cursor.hidden = !(share >= 0 && share <= 1);
      const [left, top] = [area.left - frame.left + share * area.width, area.top - frame.top];
      Object.assign(cursor.style, { left: `${left}px`, top: `${top}px`, height: `${area.height}px` });
    }

    async function showDiagram() {
      await plot(diagram, spaceTime(data, layer(), data.roads[road.selectedIndex][1], measurements.checked), 500, road.value);
      placeCursor();
      if (isListening) return;
      isListening = true;
      diagram.on("plotly_afterplot", placeCursor);
      diagram.on("plotly_click", ({ points }) => {
        slider.value = Math.floor((seconds(points[0].x) - data.first) / data.step);
        showTime();
      });
    }

    function togglePlay() {
      const step = () => {
        slider.value = (Number(slider.value) + 1) % data.times;
        showTime();
      };
      player = player ? clearInterval(player) : setInterval(step, Math.max(30, Math.min(200, 20000 / data.times)));
      play.textContent = player ? "Pause" : "Play";
    }

    // A report opens at its slowest moment. A live page follows the newest, until the slider is moved back.
    return (fresh) => {
      const following = fresh.live && slider.value === slider.max;
      const held = data ? (data.first + slider.value * data.step - fresh.first) / fresh.step : fresh.slowest;
      data = fresh;
      quantity.offer(data.layers.map(({ name }) => name));
      road.offer(data.roads.map(([name]) => name));
      slider.max = data.times - 1;
      slider.value = following ? slider.max : held;
      showTime();
      return showDiagram();
    };
  };
})();
