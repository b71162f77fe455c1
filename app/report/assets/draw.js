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

  // Plotly takes a second to start, so a report holds it as text until the first screen is painted.
  let proceed;
  const painted = new Promise((resolve) => (proceed = resolve));
  async function startPlotly() {
    requestAnimationFrame(() => setTimeout(proceed));
    await painted;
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

  // Each drawing waits until it nears the screen, so that a large page opens at once.
  const watcher = new IntersectionObserver((entries) => {
    for (const { target, isIntersecting } of entries) {
      if (!isIntersecting) continue;
      watcher.unobserve(target);
      refresh(target);
    }
  }, { rootMargin: "400px" });
  const drawn = (root) => [...root.querySelectorAll(".block")].filter((block) => block.dataset.kind in drawings);
  addEventListener("beforeprint", () => {
    proceed();
    drawn(document).forEach(refresh);
  });

  return { drawings, element, menu, plot, refresh, draw: (root) => drawn(root).forEach((block) => watcher.observe(block)) };
})();
