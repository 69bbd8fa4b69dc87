"use strict";
// Users' text enters the page only as text nodes and as values of fields.

const byId = (id) => document.getElementById(id);
const NAMES = {survey: "Survey", covariates: "Covariates", census: "Census", shapes: "Boundaries"};
const fields = [...document.querySelectorAll(".fields input, .fields select")];
// These belong to one response: what was typed for another must not pass for this one's.
const OF_RESPONSE = ["answer", "missing", "label", "indicators", "threshold"];
let tables = {}, guesses = {}, running = false, checks = 0;
// What the user has set, which no guess replaces. It outlasts a reload of the page.
let chosen = JSON.parse(sessionStorage.getItem(location.pathname) || "{}");

function make(tag, ...children) {
  const element = document.createElement(tag);
  element.append(...children);
  return element;
}

function table(header, rows) {
  const line = (tag, cells) => make("tr", ...cells.map((cell) => make(tag, ...[cell].flat())));
  return make("table", make("thead", line("th", header)), make("tbody", ...rows.map((row) => line("td", row))));
}

const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

async function ask(method, path, body) {
  const isForm = body !== undefined && !(body instanceof Blob);
  const headers = isForm ? {"Content-Type": "application/json"} : {};
  const response = await fetch(path, {method, headers, body: isForm ? JSON.stringify(body) : body}).catch(() => {
    throw new Error("The app does not answer. If its window in the terminal was closed, start it again.");
  });
  const answer = await response.json();
  if (!response.ok) throw new Error(answer.error);
  return answer;
}

// Mistakes

function showMistake(name, message) {
  const hidden = !byId(`${name}-mistake`) || byId(name).closest("[hidden]");
  if (hidden && message) name = "run";
  byId(`${name}-mistake`).textContent = message;
  if (name !== "run" && name !== "example") byId(name).setAttribute("aria-invalid", Boolean(message));
  return byId(name);
}

function showMistakes(mistakes) {
  for (const name of ["run", ...Object.keys(tables), ...fields.map((field) => field.id)]) showMistake(name, tables[name]?.error ?? "");
  return Object.entries(mistakes).map(([name, message]) => showMistake(name, tables[name]?.error || message));
}

// Files

async function changeTables(name, work) {
  const status = byId(name).closest(".card")?.querySelector(".status") ?? {}, before = status.textContent;
  showMistake(name, "");
  status.textContent = "Reading…";
  try {
    showTables(await work());
  } catch (error) {
    status.textContent = before;
    showMistake(name, error.message);
  }
}

function upload(role, files) {
  if (!files.length) return;
  changeTables(role, async () => {
    if (files.length > 1 && role !== "shapes") throw new Error("Give one file here.");
    for (const [k, file] of files.entries()) {
      await ask("PUT", `files/${role}?name=${encodeURIComponent(file.name)}${k ? "&another" : ""}`, file);
    }
    return ask("POST", `tables/${role}`, {});
  });
}

function setUpCard(card) {
  const role = card.dataset.role;
  card.append(byId("card").content.cloneNode(true));
  const input = card.querySelector("input");
  Object.assign(input, {id: role, multiple: role === "shapes"});
  input.setAttribute("aria-describedby", card.querySelector(".mistake").id = `${role}-mistake`);
  input.onchange = () => { upload(role, [...input.files]); input.value = ""; };
  card.after(card.querySelector(".mistake"));
  card.querySelector("button").setAttribute("aria-label", `Remove the ${NAMES[role].toLowerCase()}`);
  card.querySelector("button").onclick = () => { changeTables(role, () => ask("DELETE", `tables/${role}`)); input.focus(); };
  card.ondragover = () => card.classList.add("over");
  card.ondragleave = () => card.classList.remove("over");
  card.ondrop = (event) => { card.classList.remove("over"); upload(role, [...event.dataTransfer.files]); };
}

function preview(role, given) {
  const view = byId("preview").content.firstElementChild.cloneNode(true), form = view.querySelector("form");
  const rows = given.rows == null ? "" : `${counted(given.rows, "row")}, `;
  const size = given.columns ? `: ${rows}${counted(given.columns.length, "column")}` : "";
  view.querySelector("summary").textContent = `${NAMES[role]}, as read${size}`;
  view.open = role === "survey" || Boolean(given.error) || given.warnings.length > 0;
  view.querySelector("ul").append(...given.warnings.map((text) => make("li", text)));
  const region = view.querySelector(".scroll");
  region.setAttribute("aria-label", `The first rows of ${given.name}`);
  region.hidden = !given.head;
  if (given.head) region.append(table(given.types.map((type, j) => [given.columns[j], make("small", given.described[j]), make("small", type)]), given.head));
  for (const [name, value] of Object.entries(given.reading)) form.elements[name].value = value;
  form.hidden = role === "shapes";
  form.elements.sheet.parentNode.hidden = /\.(csv|txt|tsv|dta|sav|sas7bdat|parquet)$/i.test(given.name);
  form.onsubmit = async (event) => {
    event.preventDefault();
    await changeTables(role, () => ask("POST", `tables/${role}`, Object.fromEntries(new FormData(form))));
    const again = document.querySelector(`details[data-role="${role}"]`);
    again.open = true;
    again.querySelector("button").focus();
  };
  view.dataset.role = role;
  return view;
}

function showTables(answer) {
  ({tables, guesses} = answer);
  const roles = Object.keys(NAMES);
  for (const role of roles) {
    const card = byId(role).closest(".card");
    card.classList.toggle("filled", role in tables);
    card.querySelector("button").hidden = !(role in tables);
    card.querySelector(".status").textContent = tables[role]?.name ?? "Or drop it here.";
    showMistake(role, tables[role]?.error ?? "");
  }
  byId("previews").replaceChildren(...roles.filter((role) => role in tables).map((role) => preview(role, tables[role])));
  byId("form").hidden = !tables.survey?.columns;
  if (byId("form").hidden) showNeeded(); else fillForm();
}

// The form

const keyOf = (name) => OF_RESPONSE.includes(name) ? `${name} of ${byId("response").value}` : name;
const population = () => tables.census ?? tables.covariates;

function described(given, name) {
  const words = given.described[given.columns.indexOf(name)];
  return words ? `${name}: ${words}` : name;
}

function fillForm() {
  for (const field of fields) {
    const given = {...tables, population: population()}[field.dataset.columns], columns = given?.columns ?? [];
    if (field.dataset.columns) field.replaceChildren(new Option(field.dataset.none, ""), ...columns.map((name) => new Option(described(given, name), name)));
    const kept = field.id in chosen && (!field.dataset.columns || ["", ...columns].includes(chosen[field.id]));
    field.value = kept ? chosen[field.id] : guesses[field.id] ?? "";
  }
  const ticked = chosen.covariates ?? guesses.covariates;
  byId("ticks").hidden = !guesses.offered.length;
  byId("ticks").lastChild.replaceChildren(...guesses.offered.map((name) => make(
    "label", Object.assign(make("input"), {type: "checkbox", value: name, checked: ticked.includes(name)}), " ", described(population(), name))));
  changed();
}

const ticks = () => [...byId("ticks").querySelectorAll(":checked")].map((box) => box.value);
const column = (name) => /^[A-Za-z_][\w.]*$/.test(name) ? name : `\`${name}\``;
const term = (name) => guesses.categories.includes(name) ? `C(${column(name)})` : column(name);
const values = () => Object.fromEntries(fields.map((field) => [field.id, field.closest("[hidden]") ? "" : field.value]));

function remember(name, value) {
  chosen[keyOf(name)] = value;
  sessionStorage.setItem(location.pathname, JSON.stringify(chosen));
}

// A condition in backticks knows a labelled column by its labels and by its codes; I() takes any name.
function responseTerm() {
  const name = column(byId("response").value), answer = chosen[keyOf("answer")], condition = `${name} == ${answer}`;
  return !answer ? name : /[`~\\]/.test(condition) ? `I(${condition})` : `\`${condition}\``;
}

function changed(event) {
  const field = event?.target;
  if (field?.type === "checkbox") {
    remember("covariates", ticks());
    if ("formula" in chosen) remember("formula", retick(chosen.formula, term(field.value), field.checked));
  } else if (field) {
    remember(field.id, field.value);
    if (["response", "answer"].includes(field.id) && "formula" in chosen) remember("formula", chosen.formula.replace(/^[^~]*/, () => `${responseTerm()} `));
  }
  for (const name of OF_RESPONSE) byId(name).value = chosen[keyOf(name)] ?? chosen[`${name} of `] ?? "";
  const response = byId("response").value, terms = ticks().filter((name) => ![response, byId("area").value].includes(name));
  if (field?.id !== "formula") byId("formula").value = chosen.formula ?? (response && `${responseTerm()} ~ ${terms.map(term).join(" + ") || 1}`);
  const words = tables.survey.described[tables.survey.columns.indexOf(response)] ?? "", answer = chosen[keyOf("answer")];
  byId("label").placeholder = answer ? `${words || response}: ${answer.replace(/^['"]|['"]$/g, "")}` : words;
  showNeeded();
  check();
}

function showNeeded() {
  const has = {...tables, population: population(), answers: byId("answer").length > 1, line: byId("indicators").value.includes("head_count")};
  for (const box of document.querySelectorAll("[data-needs]")) box.hidden = !has[box.dataset.needs];
  byId("stale").hidden = chosen.ran === fingerprint();
}

// A formula that was edited by hand gains or loses the one term, and keeps the rest.
function retick(formula, name, on) {
  const [left, right = "1"] = formula.split("~");
  const terms = right.split("+").map((text) => text.trim()).filter((text) => text !== name && text !== "1");
  return `${left.trim()} ~ ${[...terms, ...on ? [name] : []].join(" + ") || 1}`;
}

const fingerprint = () => JSON.stringify([{...values(), answer: ""}, tables]);

async function check() {
  const turn = ++checks;
  const slow = setTimeout(() => turn === checks && byId("labels").replaceChildren(make("p", "Comparing the areas…")), 700);
  try {
    const {mistakes, answers = [], doubt, mismatches = []} = await ask("POST", "check", values());
    if (turn !== checks) return;
    if (!running) showMistakes(mistakes);
    byId("labels").replaceChildren(...doubt ? [warning(doubt)] : [], ...mismatches.flatMap(labelsOf));
    if (JSON.stringify(answers) !== byId("answer").dataset.answers) {
      byId("answer").dataset.answers = JSON.stringify(answers);
      byId("answer").replaceChildren(new Option("None: take the mean", ""), ...answers.map(([text, value]) => new Option(text, value)));
      byId("answer").value = chosen[keyOf("answer")] ?? "";
      showNeeded();
    }
  } catch (error) {
    showMistake("run", error.message);
  } finally {
    clearTimeout(slow);
  }
}

const warning = (text) => Object.assign(make("p", text), {className: "warning"});

function labelsOf({first, role, column, matched, lost, spare, pairs, alone}) {
  const [one, other] = [first, role].map((name) => `the ${NAMES[name].toLowerCase()}`), place = `column “${column}” of ${other}`;
  if (column === null) return [warning(`No column of ${other} holds the areas of ${one}.`)];
  if (!lost) {
    const rest = !spare ? "" : first === "survey" ? ` ${spare} more there ${spare > 1 ? "have" : "has"} no sample.` : ` It has ${spare} more.`;
    return [make("p", `✓ All ${counted(matched, "area")} of ${one} are in ${place}.${rest}`)];
  }
  const advice = spare || role === "shapes" ? "Correct your file, and give it again." : "Those get no estimate.";
  const lone = Array.from({length: Math.max(alone[0].length, alone[1].length)}, (_, k) => [alone[0][k] ?? "", alone[1][k] ?? ""]);
  const rows = [...pairs.map((pair) => [...pair, "alike"]), ...lone.map((pair) => [...pair, ""])];
  const region = Object.assign(make("div", table([`Only in ${one}`, `Only in ${other}`, ""], rows)), {className: "scroll", tabIndex: 0});
  return [warning(`${counted(lost, "area")} of ${one} ${lost > 1 ? "are" : "is"} not in ${place}. ${advice}`), region];
}

// The run

async function follow(request, focus) {
  try {
    let job = await request;
    for (; job.state === "running"; job = await ask("GET", "job")) {
      showJob(job);
      await new Promise((resolve) => setTimeout(resolve, 200));
    }
    showJob(job);
    if (job.state === "done") showResults(job);
    const mistaken = job.state === "failed" ? showMistakes(job.mistakes) : [];
    if (focus) (job.state === "done" ? byId("results-heading") : mistaken[0] ?? byId("run")).focus();
    if (focus && job.state === "done") byId("results").scrollIntoView();
  } catch (error) {
    showJob({state: "none"});
    showMistake("run", error.message);
  }
}

function showJob({state, step, share}) {
  running = state === "running";
  if (running) byId("results").hidden = true;
  byId("run").setAttribute("aria-disabled", running);
  byId("cancel").hidden = byId("progress").hidden = !running;
  if (share == null) byId("progress").removeAttribute("value"); else byId("progress").value = share;
  const text = {running: `${step}…`, done: "Done.", cancelled: "Cancelled.", failed: "It stopped. The reason stands beside its field."}[state] ?? "";
  if (byId("step").textContent !== text) byId("step").textContent = text;
}

function showResults(job) {
  byId("results").hidden = false;
  showNeeded();
  byId("warnings").replaceChildren(...job.warnings.map((text) => make("li", text)));
  byId("report").src = "results/report?show";
}

byId("form").oninput = ({target}) => { if (target.type === "text") remember(target.id, target.value); };
byId("form").onchange = changed;
byId("form").onsubmit = (event) => {
  event.preventDefault();
  if (running) return;
  running = true;
  showMistakes({});
  remember("ran", fingerprint());
  follow(ask("POST", "job", {...values(), label: byId("label").value || (byId("answer").value && byId("label").placeholder)}), true);
};
byId("cancel").onclick = () => ask("DELETE", "job").catch((error) => showMistake("run", error.message));
byId("example").onclick = () => changeTables("example", async () => {
  const answer = await ask("POST", "example");
  chosen = {"label of poor": "household poverty"};
  remember("response", "poor");
  return answer;
});
byId("by-path").onsubmit = (event) => {
  event.preventDefault();
  changeTables("census", () => ask("POST", "tables/census", {path: byId("census-path").value}));
};
// A file that is dropped beside its place must not replace the page.
for (const name of ["dragover", "drop"]) addEventListener(name, (event) => event.preventDefault());
for (const field of fields) {
  field.parentNode.after(Object.assign(make("p"), {id: `${field.id}-mistake`, className: "mistake", role: "alert"}));
  field.setAttribute("aria-describedby", `${field.id}-mistake`);
}
document.querySelectorAll(".card").forEach(setUpCard);
changeTables("survey", () => ask("GET", "tables")).then(() => follow(ask("GET", "job"), false));
