// The controls of the map and the space-time diagram, which share one time and one quantity.
"use strict";
roadfuse.drawings.road = (block) => {
  const { element, menu, axes: { clock } } = roadfuse;
  let data, player;
  const above = element(block, "div", { className: "controls" });
  const quantity = menu(above, "Show", showBoth);
  const play = element(above, "button", { textContent: "Play", onclick: togglePlay });
  const slider = element(above, "input", { type: "range", min: 0, max: 0, ariaLabel: "Time", oninput: showTime });
  const moment = element(above, "output");
  const paint = roadfuse.map(block);
  const below = element(block, "div", { className: "controls" });
  const road = menu(below, "Along", showDiagram);
  const label = element(below, "label");
  const measurements = element(label, "input", { type: "checkbox", checked: true, onchange: showDiagram });
  label.append(" Measurements");
  const diagram = roadfuse.diagram(block, element(below, "div", { className: "tools" }), (time) => {
    slider.value = time;
    showTime();
  });
  const layer = () => data.layers[quantity.selectedIndex];

  function showTime() {
    moment.value = clock(data.first + slider.value * data.step).slice(0, data.step % 60 ? 19 : 16);
    paint(data, layer(), Number(slider.value));
    diagram.placeCursor(Number(slider.value));
  }

  function showDiagram() {
    diagram.show(data, layer(), data.roads[road.selectedIndex], measurements.checked);
  }

  function showBoth() {
    showDiagram();
    showTime();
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
    showBoth();
  };
};
