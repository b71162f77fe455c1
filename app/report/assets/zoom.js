// Zooming and panning a plot: drag a box to zoom, drag an axis or with Shift to pan, double-click to reset.
"use strict";
roadfuse.zoom = ({ canvas, area, tools, plot, onchange, onhover, onclick }) => {
  const { element } = roadfuse;
  const CLICK_PX = 5; // a shorter drag is a click
  const THIN_PX = 20; // a thinner box zooms one axis only
  const MOST_ZOOM = 1e5;
  const box = element(area, "div", { className: "box", hidden: true });
  const place = (event) => ({ x: event.offsetX, y: event.offsetY });
  let chosen = {}; // the range of each axis that does not show everything
  let drag;

  function choose(axis, ends) {
    const [least, most] = plot().whole[axis];
    const span = Math.max(Math.abs(ends[1] - ends[0]), (most - least) / MOST_ZOOM);
    const low = Math.max(Math.min(...ends, most - span), least);
    if (span < (most - least) * 0.999) chosen[axis] = [low, low + span];
    else delete chosen[axis];
  }

  function reset() {
    chosen = {};
    onchange();
  }

  // For each axis, the pixels between which the dragged box lies.
  function boxTo(to) {
    const reach = (axis) => Math.abs(to[axis] - drag.from[axis]);
    const side = (axis, other) => {
      const { start, end } = drag.scales[axis];
      const [low, high] = [Math.min(start, end), Math.max(start, end)];
      if (reach(axis) < Math.min(THIN_PX, reach(other))) return [low, high];
      return [drag.from[axis], Math.min(Math.max(to[axis], low), high)].sort((a, b) => a - b);
    };
    return { x: side("x", "y"), y: side("y", "x") };
  }

  canvas.onpointerdown = (event) => {
    if (event.button) return;
    const [from, { scales }] = [place(event), plot()];
    const along = ["x", "y"].filter((axis) => scales[axis].holds(from[axis]));
    drag = { from, scales, along, pans: along.length < 2 || event.shiftKey !== (pan.ariaPressed === "true") };
    canvas.setPointerCapture(event.pointerId);
  };
  canvas.onpointermove = (event) => {
    if (!drag) return onhover(event);
    const [to, { from, scales }] = [place(event), drag];
    drag.hasMoved ||= Math.hypot(to.x - from.x, to.y - from.y) > CLICK_PX;
    if (!drag.hasMoved) return;
    onhover(null);
    if (drag.pans) {
      for (const axis of drag.along) {
        const { start, end, value } = scales[axis];
        choose(axis, [start, end].map((pixel) => value(pixel + from[axis] - to[axis])));
      }
      return onchange();
    }
    const { x, y } = boxTo(to);
    box.hidden = false;
    box.style.inset = `${y[0] - scales.y.end}px ${scales.x.end - x[1]}px ${scales.y.start - y[1]}px ${x[0] - scales.x.start}px`;
  };
  canvas.onpointerup = (event) => {
    if (drag && !drag.hasMoved) onclick(event);
    else if (drag && !drag.pans) {
      for (const [axis, ends] of Object.entries(boxTo(place(event)))) choose(axis, ends.map(drag.scales[axis].value));
      onchange();
    }
  };
  canvas.onlostpointercapture = () => {
    drag = null;
    box.hidden = true;
  };
  canvas.ondblclick = (event) => plot().scales.y.holds(event.offsetY) && reset();

  function setPanning(isOn) {
    [zoom.ariaPressed, pan.ariaPressed] = [!isOn, isOn];
    canvas.classList.toggle("panning", isOn);
  }
  const zoom = element(tools, "button", { textContent: "Zoom", title: "Drag a box to zoom", onclick: () => setPanning(false) });
  const pan = element(tools, "button", { textContent: "Pan", title: "Drag to pan", onclick: () => setPanning(true) });
  element(tools, "button", { textContent: "Reset", title: "Show everything", onclick: reset });
  setPanning(false);
  return { ranges: (whole) => ({ ...whole, ...chosen }), forget: () => (chosen = {}) };
};
