// Draws the blocks of the report and of the live page. Users' text only ever goes in as text.
"use strict";
const roadfuse = (() => {
  const drawings = {};

  function element(parent, tag, properties = {}) {
    return parent.appendChild(Object.assign(document.createElement(tag), properties));
  }

  // A labelled menu that keeps its choice when its options are set again.
  function menu(parent, title, onchange) {
    const label = element(parent, "label", { textContent: `${title} ` });
    const select = element(label, "select", { onchange });
    select.offer = (names) => {
      if (names.join("\n") === [...select.options].map((option) => option.value).join("\n")) return;
      const chosen = select.value;
      select.replaceChildren(...names.map((name) => new Option(name, name, false, name === chosen)));
      label.hidden = names.length < 2;
    };
    return select;
  }

  // Plotly takes a second to start, so a report holds it as text, at its very end, until a chart needs it.
  const parsed = new Promise((resolve) => addEventListener("DOMContentLoaded", resolve));
  async function startPlotly() {
    await parsed;
    if (!window.Plotly) element(document.head, "script", { textContent: document.querySelector("#plotly").textContent });
  }

  async function plot(target, figure, height, revision) {
    if (!window.Plotly) await startPlotly();
    const axis = (own) => ({ gridcolor: "#e8ecf0", zeroline: false, automargin: true, ticklabelstandoff: 4, ...own });
    const layout = {
      height,
      uirevision: revision,
      margin: { l: 72, r: 20, t: 30, b: 45 },
      font: { family: "system-ui, sans-serif", size: 13, color: "#1c2530" },
      legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" },
      ...figure.layout,
      xaxis: axis(figure.layout?.xaxis),
      yaxis: axis(figure.layout?.yaxis),
    };
    const modeBarButtons = [["toImage", "zoom2d", "pan2d", "resetScale2d"]];
    return Plotly.react(target, figure.data, layout, { responsive: true, displaylogo: false, modeBarButtons });
  }

  drawings.plots = (block) => {
    let content;
    const show = () => plot(target, content.figures[choice.selectedIndex][1], content.height, choice.value);
    const controls = element(block, "div", { className: "controls" });
    const target = element(block, "div");
    let choice;
    return (data) => {
      content = data;
      choice ??= menu(controls, data.menu, show);
      choice.offer(data.figures.map(([name]) => name));
      return show();
    };
  };

  async function refresh(block) {
    block.update ??= drawings[block.dataset.kind](block);
    await block.update(JSON.parse(block.querySelector("script").textContent));
    block.classList.add("drawn");
  }

  // A chart waits until the reader has come to it: its top edge under the diagram is no reason to stop the page.
  const watcher = new IntersectionObserver((entries) => {
    for (const { target, isIntersecting } of entries) {
      if (!isIntersecting) continue;
      watcher.unobserve(target);
      requestAnimationFrame(() => setTimeout(refresh, 0, target)); // once what is already drawn is on screen
    }
  }, { rootMargin: "0px 0px -150px" });
  const blocks = (root) => [...root.querySelectorAll(".block")].filter((block) => block.dataset.kind in drawings);

  // Plotly is not told the paper's width. With a view box its charts shrink to it, instead of running off the edge.
  const charts = () => document.querySelectorAll(".main-svg");
  addEventListener("beforeprint", async () => {
    await Promise.all(blocks(document).map(refresh));
    for (const svg of charts()) svg.setAttribute("viewBox", `0 0 ${svg.getAttribute("width")} ${svg.getAttribute("height")}`);
  });
  addEventListener("afterprint", () => charts().forEach((svg) => svg.removeAttribute("viewBox")));

  function draw(section) {
    for (const block of blocks(section)) {
      if (block.dataset.kind === "plots") watcher.observe(block);
      else refresh(block);
    }
  }

  return { drawings, element, menu, refresh, draw };
})();
