// The table and the map. Every value arrives as finished text, and enters the page as text alone.
"use strict";
const data = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);
const rows = data.rows.map(([area, part, period, sampled, reliable, classes, ...cells]) => (
  { area, part, period, sampled, reliable, classes, cells }
));
const count = (n) => n.toLocaleString("en");
const chosen = (id, otherwise) => (byId(id) && byId(id).value !== "" ? Number(byId(id).value) : otherwise);

function element(tag, text, className) {
  const made = document.createElement(tag);
  made.textContent = text;
  if (className) made.className = className;
  return made;
}

function setUpTable() {
  const PAGE = 25, PRINTED = data.printedRows;
  const table = byId("estimates"), headers = [...table.tHead.rows[0].cells];
  const folded = (text) => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase();
  const searched = data.areas.map(folded);
  const collator = new Intl.Collator(undefined, { numeric: true });
  const number = (text) => parseFloat(text.replace(/[,<>]/g, "").replace("−", "-").replace("∞", "Infinity"));
  const kinds = {
    all: () => true,
    reliable: (row) => row.reliable === 1,
    caution: (row) => row.reliable === 0,
    unsampled: (row) => !row.sampled,
  };
  let ordered = rows, shown = PAGE;

  function line(row) {
    const tr = element("tr", "", row.reliable === 0 ? "caution" : "");
    row.cells.forEach((text, j) => tr.append(element("td", text, data.columns[j].numeric ? "number" : "")));
    return tr;
  }

  function draw(most) {
    const word = folded(byId("search").value.trim()), kind = kinds[byId("kind").value];
    const part = chosen("table-part", null), period = chosen("table-period", null);
    const kept = ordered.filter((row) => searched[row.area].includes(word) && kind(row)
      && (part === null || row.part === part) && (period === null || row.period === period));
    table.tBodies[0].replaceChildren(...kept.slice(0, most).map(line));
    byId("shown").textContent = `${count(Math.min(most, kept.length))} of ${count(kept.length)} rows shown`
      + (kept.length < rows.length ? `, filtered from ${count(rows.length)}.` : ".");
    byId("more").hidden = kept.length <= most;
  }

  function sortBy(j) {
    const sign = headers[j].getAttribute("aria-sort") === "ascending" ? -1 : 1;
    headers.forEach((header) => header.removeAttribute("aria-sort"));
    headers[j].setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const numeric = data.columns[j].numeric;
    // Missing values go last in either direction.
    const compare = numeric
      ? (a, b) => Number.isNaN(a) - Number.isNaN(b) || sign * (a - b) || 0
      : (a, b) => sign * collator.compare(a, b);
    ordered = rows.map((row) => [numeric ? number(row.cells[j]) : row.cells[j], row])
      .sort((a, b) => compare(a[0], b[0])).map((pair) => pair[1]);
    draw(shown);
  }

  headers.forEach((header, j) => {
    // With a real button in it, Chromium would not repeat the header on each printed page.
    const button = element("span", header.textContent);
    button.setAttribute("role", "button");
    button.tabIndex = 0;
    button.addEventListener("click", () => sortBy(j));
    button.addEventListener("keydown", (event) => {
      if (event.key !== "Enter" && event.key !== " ") return;
      event.preventDefault();
      sortBy(j);
    });
    header.replaceChildren(button);
  });
  byId("table-controls").addEventListener("input", () => draw(shown = PAGE));
  byId("more").addEventListener("click", () => draw(shown += Math.min(4 * shown, 2000)));
  addEventListener("beforeprint", () => draw(Math.max(shown, PRINTED)));
  addEventListener("afterprint", () => draw(shown));
  draw(shown);
}

// The rows of one indicator and period, by area.
function slice(part, period) {
  return new Map(rows.filter((row) => row.part === part && row.period === period).map((row) => [row.area, row]));
}

function paint(figure, part, period, measure) {
  const layer = data.layers[part][measure], values = slice(part, period);
  let missing = false, hatched = false;
  for (const path of figure.querySelectorAll("path[data-area]")) {
    const row = values.get(Number(path.dataset.area));
    const colour = row && layer.colours[row.classes[measure]];
    missing ||= !colour;
    hatched ||= Boolean(colour) && !row.sampled;
    path.setAttribute("fill", !colour ? data.noValue : row.sampled ? colour : `url(#h${colour.slice(1)})`);
  }
  const entry = (text, colour) => {
    const span = element("span", text), swatch = element("i", "", colour ? "" : "hatched");
    if (colour) swatch.style.background = colour;
    span.prepend(swatch);
    return span;
  };
  figure.querySelector(".key").replaceChildren(
    ...layer.labels.map((label, k) => entry(label, layer.colours[k])),
    ...(hatched ? [entry("No sample")] : []),
    ...(missing ? [entry("No value", data.noValue)] : []),
  );
  figure.querySelector("h4").textContent = [layer.title, data.periods[period]].filter(Boolean).join(", ");
  return values;
}

function setUpZoom(svg) {
  const whole = svg.getAttribute("viewBox").split(" ").map(Number);
  let scale = 1, centre = [0, 1].map((k) => whole[k] + whole[k + 2] / 2), dragged = null;
  function apply() {
    const size = [whole[2] / scale, whole[3] / scale];
    centre = centre.map((c, k) => Math.min(Math.max(c, whole[k] + size[k] / 2), whole[k] + whole[k + 2] - size[k] / 2));
    svg.setAttribute("viewBox", [centre[0] - size[0] / 2, centre[1] - size[1] / 2, ...size].join(" "));
    svg.classList.toggle("zoomed", scale > 1);
    hatch(scale);
  }
  function hatch(by) {
    document.querySelectorAll("pattern").forEach((p) => p.setAttribute("patternTransform", `rotate(45) scale(${1 / by})`));
  }
  function zoom(factor) {
    scale = Math.min(Math.max(scale * factor, 1), 32);
    apply();
  }
  byId("zoom-in").addEventListener("click", () => zoom(2));
  byId("zoom-out").addEventListener("click", () => zoom(0.5));
  svg.addEventListener("dblclick", (event) => {
    const point = new DOMPoint(event.clientX, event.clientY).matrixTransform(svg.getScreenCTM().inverse());
    centre = [point.x, point.y];
    zoom(2);
  });
  svg.addEventListener("pointermove", (event) => {
    const here = [event.clientX, event.clientY];
    if (event.buttons && dragged && scale > 1) {
      centre = centre.map((c, k) => c - (here[k] - dragged[k]) / svg.getScreenCTM().a);
      apply();
    }
    dragged = event.buttons ? here : null;
  });
  svg.addEventListener("pointerup", () => { dragged = null; });
  addEventListener("beforeprint", () => hatch(1));
  addEventListener("afterprint", apply);
  return whole.join(" ");
}

function setUpMap() {
  const figure = byId("map-figure"), svg = figure.querySelector("svg"), tip = byId("tip");
  const whole = setUpZoom(svg), period = () => chosen("map-period", 0);
  let values;
  const repaint = () => { values = paint(figure, chosen("map-part", 0), period(), chosen("map-measure", 0)); };

  function hide() {
    tip.hidden = true;
    byId("outline").setAttribute("d", "");
  }

  function show(event) {
    if (event.target.dataset.area === undefined) return hide();
    const area = Number(event.target.dataset.area), row = values.get(area);
    const lines = !row ? ["No estimate"] : data.columns.flatMap(
      (column, j) => (column.hover && row.cells[j] ? [`${column.name}: ${row.cells[j]}`] : []));
    tip.replaceChildren(...[data.areas[area], ...lines].map((text) => element("div", text)));
    tip.hidden = false;
    tip.style.left = `${Math.max(Math.min(event.clientX + 14, innerWidth - tip.offsetWidth - 20), 0)}px`;
    tip.style.top = `${Math.max(Math.min(event.clientY + 14, innerHeight - tip.offsetHeight - 6), 0)}px`;
    return byId("outline").setAttribute("d", event.target.getAttribute("d"));
  }

  // Paper has no menus, so it gets a map for each indicator and measure.
  function printAll() {
    const all = data.layers.flatMap((layers, part) => layers.map((_, measure) => [part, measure]));
    const most = data.areas.length > 5000 ? 2 : 12;
    const printed = all.length <= most ? all : all.filter(([, measure]) => measure === 0).slice(0, most);
    byId("printed-maps").replaceChildren(...printed.map(([part, measure]) => {
      const copy = figure.cloneNode(true);
      copy.removeAttribute("id");
      copy.querySelector("#outline").remove();
      copy.querySelector("svg").setAttribute("viewBox", whole);
      paint(copy, part, period(), measure);
      return copy;
    }));
  }

  byId("map-controls").addEventListener("input", repaint);
  svg.addEventListener("pointermove", show);
  svg.addEventListener("pointerdown", show);
  svg.addEventListener("pointerleave", (event) => event.pointerType === "touch" || hide());
  addEventListener("scroll", hide);
  addEventListener("beforeprint", printAll);
  addEventListener("afterprint", () => byId("printed-maps").replaceChildren());
  repaint();
}

document.querySelectorAll(".scripted").forEach((part) => { part.hidden = false; });
if (byId("table-controls")) setUpTable();
if (byId("map-figure")) setUpMap();
