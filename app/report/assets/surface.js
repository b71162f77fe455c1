// What the map and the diagram stand on: a canvas that is sharp at any size and density, with a tip for the pointer.
"use strict";
roadfuse.surface = (parent, className, ariaLabel, repaint) => {
  const { element } = roadfuse;
  const frame = element(parent, "div", { className: `surface ${className}` });
  const canvas = element(frame, "canvas", { role: "img", ariaLabel });
  const tip = element(frame, "div", { className: "tip", hidden: true });
  const size = () => [canvas.clientWidth, canvas.clientHeight].map((length) => Math.round(length * devicePixelRatio));

  function blankPen() {
    [canvas.width, canvas.height] = size();
    const pen = canvas.getContext("2d");
    pen.scale(devicePixelRatio, devicePixelRatio);
    return pen;
  }

  function showTip({ offsetX, offsetY }, text) {
    tip.hidden = !text;
    if (!text) return;
    tip.textContent = text;
    tip.style.left = `${Math.max(Math.min(offsetX + 14, canvas.clientWidth - tip.offsetWidth), 0)}px`;
    tip.style.top = `${offsetY + 14}px`;
  }

  const fit = () => `${size()}` === `${[canvas.width, canvas.height]}` || repaint();
  new ResizeObserver(fit).observe(canvas);
  addEventListener("resize", fit); // the density can change alone
  canvas.onpointerleave = ({ pointerType }) => (tip.hidden ||= pointerType !== "touch");
  return { frame, canvas, blankPen, showTip };
};
