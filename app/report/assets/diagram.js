// The space-time diagram of one road. It is a plain canvas, since Plotly takes a second to start.
"use strict";
roadfuse.diagram = (parent, tools, onpick) => {
  const { axes, element, layers, marks } = roadfuse;
  const { frame, canvas, blankPen, showTip } = roadfuse.surface(parent, "diagram", "Space-time diagram", paint);
  const area = element(frame, "div", { className: "area" });
  const cursor = element(area, "div", { className: "cursor" });
  const hidden = new Set(); // kinds of marks switched off in the legend
  const zoom = roadfuse.zoom({
    canvas, area, tools,
    plot: () => ({ scales, whole: shown.whole }),
    onchange: paint,
    onhover: hover,
    onclick: click,
  });
  element(tools, "button", { textContent: "Save image", onclick: save });
  let shown, scales, legend, cursorTime;
  const visibleKinds = () => shown.kinds.filter(({ name }) => !hidden.has(name));

  // Which of the bands between sorted `edges` holds a value: -1 before the first, their number after the last.
  function band(edges, value) {
    let [low, high] = [0, edges.length];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (edges[middle] <= value) low = middle + 1;
      else high = middle;
    }
    return low - 1;
  }

  // For each of the screen's own pixels along an axis, the `items` that fall in it.
  function byPixel(axis, { items, edges }) {
    const count = Math.max(Math.round(axis.length * devicePixelRatio), 1);
    const [low, high] = axis.range;
    const bandAt = (pixel) => band(edges, low + ((high - low) * pixel) / count);
    return Array.from({ length: count }, (_, pixel) => {
      const first = bandAt(pixel);
      return first < 0 ? [] : items.slice(first, Math.max(bandAt(pixel + 1), first + 1));
    });
  }

  function paint() {
    if (!shown) return;
    const { data, layer, times, cells, kinds, whole } = shown;
    const { clientWidth: width, clientHeight: height } = canvas;
    const { x, y } = (scales = axes.scales(width, height, zoom.ranges(whole)));
    const pen = blankPen();
    pen.fillStyle = "white";
    pen.fillRect(0, 0, width + 1, height + 1);
    const field = layers.image(data, layer, byPixel(x, times), byPixel(y, cells).reverse());
    pen.putImageData(field, Math.round(x.start * devicePixelRatio), Math.round(y.end * devicePixelRatio));
    marks.paint(pen, scales, visibleKinds());
    legend = marks.paintLegend(pen, scales, kinds, hidden);
    axes.paint(pen, scales, data.timeTitle, layer);
    // In shares, so that it still fits when printing scales the canvas.
    const margins = [y.end / height, 1 - x.end / width, 1 - y.start / height, x.start / width];
    area.style.inset = margins.map((share) => `${100 * share}%`).join(" ");
    placeCursor(cursorTime);
  }

  // An element over the canvas, so that playing does not paint the field again.
  function placeCursor(time) {
    cursorTime = time;
    const { x } = scales;
    const pixel = x.pixel(shown.data.first + (time + 0.5) * shown.data.step);
    cursor.hidden = !x.holds(pixel);
    cursor.style.left = `${(100 * (pixel - x.start)) / x.length}%`;
  }

  const isInside = ({ offsetX, offsetY }) => scales.x.holds(offsetX) && scales.y.holds(offsetY);
  const entryAt = ({ offsetX, offsetY }) => offsetY < scales.y.end && legend.find(({ left, right }) => left <= offsetX && offsetX < right);

  function estimateAt({ offsetX, offsetY }) {
    const { data, layer, times, cells } = shown;
    const [time, row] = [band(times.edges, scales.x.value(offsetX)), band(cells.edges, scales.y.value(offsetY))];
    const value = time in times.items && row in cells.items ? layers.valueAt(data, layer, time, cells.items[row]) : null;
    if (value === null) return null;
    const middle = ({ edges }, n) => (edges[n] + edges[n + 1]) / 2;
    return { name: "Estimate", time: middle(times, time), km: middle(cells, row), text: `${value.toFixed(0)} ${layer.unit}` };
  }

  function hover(event) {
    if (!event) return showTip({});
    const found = isInside(event) && (marks.under(event, scales, visibleKinds()) ?? estimateAt(event));
    showTip(event, found && `${found.name}\n${axes.clock(found.time).slice(11, 16)}, km ${found.km.toFixed(2)}: ${found.text}`);
    canvas.classList.toggle("pointing", Boolean(entryAt(event)));
  }

  function click(event) {
    const entry = entryAt(event);
    if (entry) {
      if (!hidden.delete(entry.name)) hidden.add(entry.name);
      paint();
    } else if (isInside(event)) onpick(band(shown.times.edges, scales.x.value(event.offsetX)));
    hover(event); // a finger does not hover
  }

  function save() {
    Object.assign(document.createElement("a"), { href: canvas.toDataURL(), download: "space-time.png" }).click();
  }

  // The zoom stays for as long as the road does.
  function show(data, layer, [road, links], withMeasurements) {
    if (road !== shown?.road) zoom.forget();
    const starts = new Map();
    let length = 0;
    for (const link of links) {
      if (!starts.has(link)) starts.set(link, length);
      length += data.links.length[link];
    }
    const km = (link, offset) => (starts.get(link) + offset) / 1000; // NaN off this road
    const from = (cell) => km(data.cells.link[cell], data.cells.start[cell]);
    const rows = [...data.cells.link.keys()].filter((cell) => starts.has(data.cells.link[cell])).sort((a, b) => from(a) - from(b));
    const edges = Array.from({ length: data.times + 1 }, (_, time) => data.first + time * data.step);
    shown = {
      data, layer, road,
      times: { items: [...Array(data.times).keys()], edges },
      cells: { items: rows, edges: [...rows.map(from), length / 1000] },
      kinds: marks.along(data, layer, km, withMeasurements),
      whole: { x: [edges[0], edges.at(-1)], y: [0, length / 1000] },
    };
    paint();
  }

  return { show, placeCursor };
};
