// Keeps the live page up to date: it fetches the report's sections again whenever an interval closes.
"use strict";
(() => {
  const [main, form, clock, trouble] = ["main", "form", "#clock", "#trouble"].map((name) => document.querySelector(name));
  const pause = (milliseconds) => new Promise((resume) => setTimeout(resume, milliseconds));
  let isBehind = true;

  async function get(path) {
    const token = sessionStorage.getItem("token");
    const answer = await fetch(path, { headers: token ? { Authorization: `Bearer ${token}` } : {} });
    form.hidden = ![401, 403].includes(answer.status);
    if (!form.hidden) throw new Error(token ? "That is not the token for reading." : "A token is needed.");
    if (!answer.ok && !(path === "health" && answer.status === 503)) throw new Error(`The server answers ${answer.status}.`);
    return answer;
  }

  // Drawings are updated where they stand, so that a zoom, a menu or a drag is not disturbed.
  async function showSections() {
    const page = new DOMParser().parseFromString(await (await get("sections")).text(), "text/html");
    for (const old of [...main.children]) if (!page.getElementById(old.id)) old.remove();
    for (const [place, section] of [...page.querySelectorAll("section")].entries()) {
      const shown = document.getElementById(section.id);
      if (!shown) main.insertBefore(section, main.children[place]);
      for (const block of section.querySelectorAll(".block")) {
        const [old, data] = [document.getElementById(block.id), block.querySelector("script")];
        if (data) {
          old.querySelector("script").textContent = data.textContent;
          await roadfuse.refresh(old);
        } else if (old.innerHTML !== block.innerHTML) old.replaceWith(block);
      }
    }
  }

  async function showHealth() {
    const health = await (await get("health")).json();
    document.title = `${health.deployment} · roadfuse live`;
    document.querySelector("h1").textContent = health.deployment;
    clock.textContent = health.clock ? `Live at ${health.clock.slice(0, 19).replace("T", " ")}` : "Waiting for the first rows";
    trouble.textContent = [
      health.trouble,
      health.stale.length && `stale: ${health.stale.join(", ")}`,
      health.mqtt_connected === false && "the MQTT broker is away",
    ].filter(Boolean).map((text) => `· ${text}`).join(" ");
  }

  // Not EventSource, which cannot send a token in a header.
  async function listen() {
    const reader = (await get("events")).body.getReader();
    while (!(await reader.read()).done) isBehind = true;
  }

  async function show() {
    await showHealth();
    if (!isBehind) return;
    isBehind = false;
    await showSections();
  }

  async function forever(step) {
    for (;;) {
      await step().catch((error) => {
        isBehind = true;
        trouble.textContent = `· ${error instanceof TypeError ? "The server does not answer." : error.message}`;
      });
      await pause(1000);
    }
  }

  form.onsubmit = (event) => {
    event.preventDefault();
    sessionStorage.setItem("token", form.querySelector("input").value.trim());
  };
  forever(listen);
  forever(show);
})();
